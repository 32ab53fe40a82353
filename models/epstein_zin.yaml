name: epstein_zin
description: Saving with recursive utility (Epstein and Zin 1989)
parameters: {beta: 0.96, r: 0.02, eis: 1.5, gamma: 10, rho: 0.95, sd: 0.1, incomes: 7, a_max: 20}
discount: beta
preferences: {form: epstein_zin, eis: eis, risk_aversion: gamma}
states:
  a: {min: 0, max: a_max}
  z: {process: ar1, rho: rho, sd: sd, nodes: incomes}
actions:
  saved: {min: 0, max: 'min(a_max, cash)'}
definitions:
  cash: (1 + r) * a + exp(z)
  c: cash - saved
reward: c
transition:
  a: saved
