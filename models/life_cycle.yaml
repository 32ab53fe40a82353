# The life-cycle consumer of Carroll (1997), with the eleven-period calibration of the Econ-ARK toolkit, HARK.
# Everything is divided by permanent income. The consumer retires after period 6, and dies by period 10.
name: life_cycle
description: A consumer whose income and survival change with age
parameters:
  beta: 0.96
  R: 1.03
  rho: 2
  survival: [0.99, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0]
  G: [1.01, 1.01, 1.01, 1.02, 1.02, 1.02, 0.7, 1, 1, 1, 1]
  sd_permanent: [0.1, 0.2, 0.1, 0.2, 0.1, 0.2, 0.1, 0, 0, 0, 0]
  sd_transitory: [0.3, 0.2, 0.1, 0.3, 0.2, 0.1, 0.3, 0, 0, 0, 0]
  benefit: 0.3
horizon: 11
discount: beta * survival[period] * (G[period] * psi)^(1 - rho)
states:
  m: {min: benefit, max: 20}   # cash on hand
actions:
  c: {min: 0, max: m}
shocks:
  psi:
    distribution: lognormal
    mu: -sd_permanent[period]^2 / 2
    sigma: sd_permanent[period]
  theta:
    distribution: lognormal
    mu: -sd_transitory[period]^2 / 2
    sigma: sd_transitory[period]
  jobless: {distribution: discrete, values: [0, 1], probabilities: [1 - p, p]}
definitions:
  p: where(period < 7, 0.05, 0)
  income: where(jobless, benefit, theta * (1 - p * benefit) / (1 - p))
reward: crra(c, rho)
transition:
  m: R * (m - c) / (G[period] * psi) + income
