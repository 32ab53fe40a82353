# Carroll (1997), "Buffer-stock saving and the life cycle/permanent income hypothesis", QJE 112.
# Everything is divided by permanent income, so its growth appears in the discount.
name: buffer_stock
description: Carroll's saver, with permanent and transitory risk
parameters: {beta: 0.96, R: 1.04, G: 1.03, rho: 2, sd_permanent: 0.1, sd_transitory: 0.1, p: 0.005, benefit: 0.3}
discount: beta * (G * psi)^(1 - rho)
states:
  m: {min: benefit, max: 20}   # cash on hand
actions:
  c: {min: 0, max: m}
shocks:
  psi: {distribution: lognormal, mu: -sd_permanent^2 / 2, sigma: sd_permanent}
  theta: {distribution: lognormal, mu: -sd_transitory^2 / 2, sigma: sd_transitory}
  jobless: {distribution: discrete, values: [0, 1], probabilities: [1 - p, p]}
definitions:
  income: where(jobless, benefit, theta * (1 - p * benefit) / (1 - p))
reward: crra(c, rho)
transition:
  m: R * (m - c) / (G * psi) + income
euler:
  c: 1 - beta * R * (G * psi * next(c) / c)^-rho
