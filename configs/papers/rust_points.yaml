# Rust (1997): the error as the points grow, and his conjecture that Sobol points beat random ones.
model: replacement
approximator: {method: self}
bounds: {replications: 2}
sweep:
  integration.method: [monte_carlo, sobol, halton]
  integration.nodes: [32, 128, 512, 2048]
  seed: {count: 8}
