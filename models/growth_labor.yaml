name: growth_labor
description: Growth with hours of work and persistent productivity
parameters: {beta: 0.95, lambda: 1/3, A: 10, alpha: 0.34, rho: 0.9, sd: 0.008}
discount: beta
states:
  k: {min: 0.1, max: 10}
  z: {min: -0.32, max: 0.32}
actions:
  hours: {min: 0.05, max: 0.95}
  k_next: {min: 0.1, max: 'min(10, y)'}
shocks:
  e: {distribution: normal, mean: 0, sd: sd}
definitions:
  y: exp(z) * A * k^alpha * hours^(1 - alpha)
  c: y - k_next
reward: lambda * log(c) + (1 - lambda) * log(1 - hours)
transition:
  k: k_next
  z: rho * z + e
euler:
  hours: lambda * (1 - alpha) * y * (1 - hours) / ((1 - lambda) * hours * c) - 1
  k_next: beta * c / next(c) * alpha * next(y) / k_next - 1
