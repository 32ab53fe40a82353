model: toymaker
parameters: {beta: 0.98}
horizon: 100
bounds: {stages: 5, lag: 2}
