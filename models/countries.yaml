description: A planner for n countries (Juillard and Villemot 2011)
# After model I of Juillard and Villemot, "Multi-country real business cycle models: accuracy tests and test bench",
# Journal of Economic Dynamics and Control 35 (2011), with independent shocks. There are 2 n states and n actions.
parameters:
  n: 2
  beta: 0.99
  gamma: 2
  alpha: 0.36
  delta: 0.025
  phi: 0.5        # the cost of changing capital
  rho: 0.95
  sigma: 0.01
  A: (1 / beta - 1 + delta) / alpha    # makes capital 1 in the steady state
discount: beta
states:
  k: {min: 0.8, max: 1.2, dimension: n, outside: extend}
  z: {min: -0.15, max: 0.15, dimension: n, outside: extend}
actions:
  kept: {min: 0.7, max: 1.3, dimension: n}
shocks:
  e: {distribution: normal, sd: sigma, dimension: n}
definitions:
  c: mean((1 - delta) * k + A * exp(z) * k^alpha - kept - phi / 2 * (kept - k)^2 / k)
feasible: c > 0
reward: n * crra(c, gamma)
transition:
  k: kept
  z: rho * z + e
