# Hinderer (1976), Tables 3 and 4: the relative errors of his estimates.
model: toymaker
sweep:
  bounds: [{stages: 0, lag: 1}, {stages: 1, lag: 1}, {stages: 5, lag: 1}, {stages: 10, lag: 5}]
  horizon: [100, 1000]
  parameters.beta: [0.98, 1, 1.1]
