# The README's figure: the proved bound on the value error beside the true error, from the closed form.
model: growth
approximator: {method: linear, spacing: log}
sweep:
  approximator.nodes: [10, 30, 100, 300, 1000, 3000]
