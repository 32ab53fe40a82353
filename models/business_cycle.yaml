description: Business cycle with leisure (Aruoba and others 2006)
# The benchmark calibration of Aruoba, Fernandez-Villaverde and Rubio-Ramirez, "Comparing solution methods for dynamic
# equilibrium economies", Journal of Economic Dynamics and Control 30 (2006). Capital is 23.1 in the steady state.
parameters:
  beta: 0.9896
  tau: 2          # risk aversion
  theta: 0.357    # consumption's weight in utility
  alpha: 0.4
  delta: 0.0196
  rho: 0.95
  sigma: 0.007
discount: beta
states:
  k: {min: 16, max: 31, outside: extend}
  z: {min: -0.1, max: 0.1, outside: extend}
actions:
  hours: {min: 0, max: 1}
  c: {min: 0, max: resources - 15.5}    # Far below its range, the extended value of capital would be a free floor.
shocks:
  e: {distribution: normal, sd: sigma}
definitions:
  output: exp(z) * k^alpha * hours^(1 - alpha)
  resources: output + (1 - delta) * k
reward: crra(c^theta * (1 - hours)^(1 - theta), tau)
transition:
  k: resources - c
  z: rho * z + e
