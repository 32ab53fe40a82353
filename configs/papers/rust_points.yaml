# Rust (1997): the error as the points grow, and his conjecture that Sobol points beat random ones.
model: drift
parameters: {d: 4}
approximator: {method: self}
sweep:
  integration.method: [monte_carlo, sobol, halton]
  integration.nodes: [64, 256, 1024, 4096]
  seed: {count: 8}
