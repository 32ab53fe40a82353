# Pál and Stachurski: the sampling error as the draws grow.
model: growth
approximator: {nodes: 100, spacing: log}
sweep:
  integration.method: [monte_carlo, sobol, quadrature]
  integration.nodes: [4, 16, 64, 256]
  seed: {count: 10}
