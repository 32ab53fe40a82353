name: growth_grid
description: Growth on a grid of 17,820 x 5 states
parameters:
  alpha: 1/3
  beta: 0.95
  step: 1e-5
  count: 17820
  steady: (alpha * beta)^(1 / (1 - alpha))
discount: beta
states:
  k: {min: 0.5 * steady, step: step, count: count}
  z:
    values: [0.9792, 0.9896, 1.0, 1.0106, 1.0212]
    matrix:
      - [0.9727, 0.0273, 0, 0, 0]
      - [0.0041, 0.9806, 0.0153, 0, 0]
      - [0, 0.0082 / 1.0001, 0.9837 / 1.0001, 0.0082 / 1.0001, 0]   # the usual rounded figures sum to 1.0001
      - [0, 0, 0.0153, 0.9806, 0.0041]
      - [0, 0, 0, 0.0273, 0.9727]
actions:
  k_next: {like: k}
definitions:
  c: z * k^alpha - k_next
feasible: c > 0
reward: (1 - beta) * log(c)
transition:
  k: k_next
