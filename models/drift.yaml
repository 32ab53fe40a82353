name: drift
description: A test of Rust's operator; closed form in any dimension
parameters: {d: 2, beta: 0.9, rho: 0.3, concentration: 4, cost: 0.05}
discount: beta
states:
  x: {min: 0, max: 1, dimension: d}
actions:
  effort: {values: [low, high]}
definitions:
  m: where(effort == high, 0.4, 0.3) + rho * x
reward: mean(x) - where(effort == high, cost, 0)
transition:
  x: {distribution: beta, a: concentration * m, b: concentration * (1 - m)}
exact:
  when: 0.1 * beta / (1 - beta * rho) >= cost   # high effort always pays
  value: (mean(x) + 0.4 * beta / (1 - beta)) / (1 - beta * rho) - cost / (1 - beta)
