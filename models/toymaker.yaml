name: toymaker
description: Howard's toymaker, with Hinderer's terminal rewards
parameters: {beta: 0.98}
discount: beta
table:
  states: [1, 2]
  actions: [1, 2]
  rewards: [[6, 4], [-3, -5]]
  probabilities:
    - [[0.5, 0.5], [0.8, 0.2]]
    - [[0.4, 0.6], [0.7, 0.3]]
terminal: [105, 100]
