description: Liquid and illiquid saving (Auclert and others 2021)
# The household of the two-asset model in Auclert, Bardoczy, Rognlie and Straub, "Using the sequence-space Jacobian to
# solve and estimate heterogeneous-agent models", Econometrica 89 (2021), at fixed prices.
parameters:
  beta: 0.976
  gamma: 2
  ra: 0.0125      # the return on the illiquid asset a
  rb: 0.0075      # and on the liquid asset b
  chi0: 0.25
  chi1: 6.5       # the cost of changing a
  wage: 0.286
  rho: 0.966
  spread: 0.92    # the standard deviation of log income
discount: beta
states:
  b: {min: 0, max: 50}
  a: {min: 0, max: 4000}
  s: {process: ar1, rho: rho, sd: spread * sqrt(1 - rho^2), nodes: 3}
actions:
  illiquid: {min: 0, max: 4000}
  liquid: {min: 0, max: 50}
definitions:
  fee: chi1 / 2 * (illiquid - (1 + ra) * a)^2 / ((1 + ra) * a + chi0)
  c: wage * exp(s) + (1 + ra) * a + (1 + rb) * b - fee - illiquid - liquid
feasible: c > 0
reward: crra(c, gamma)
transition:
  a: illiquid
  b: liquid
