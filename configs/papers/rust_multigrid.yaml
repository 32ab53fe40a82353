# Rust (1997): the work of his random multigrid against plain successive approximation.
model: fleet
parameters: {d: 2}
approximator: {method: self}
integration: {method: monte_carlo}
solver: {tolerance: 0.01}   # about the sampling error, as his stopping rule has it
sweep:
  solver.method: [value_iteration, multigrid]
  integration.nodes: [512, 2048, 8192]
