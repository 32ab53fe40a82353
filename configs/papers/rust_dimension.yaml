# Rust (1997): the error as the dimension grows, at a fixed number of points.
model: drift
approximator: {method: self}
integration: {nodes: 2048}
report:
  at: [{x: 0.5}]
sweep:
  integration.method: [monte_carlo, sobol]
  parameters.d: [1, 2, 4, 8, 16, 32]
  seed: {count: 4}
