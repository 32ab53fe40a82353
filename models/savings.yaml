name: savings
description: Saving against income risk, with no borrowing
parameters: {beta: 0.95, r: 0.02, gamma: 2, a_max: 20}
discount: beta
states:
  a: {min: 0, max: a_max}
  z:
    values: [0.5, 1.5]
    matrix: [[0.9, 0.1], [0.2, 0.8]]
actions:
  saved: {min: 0, max: 'min(a_max, cash)'}
definitions:
  cash: (1 + r) * a + z
  c: cash - saved
reward: crra(c, gamma)
transition:
  a: saved
euler:
  saved: beta * (1 + r) * (c / next(c))^gamma - 1
