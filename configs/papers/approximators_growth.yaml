# Stachurski (2006): nonexpansive approximators as their nodes grow.
model: growth
sweep:
  approximator: [{method: nearest}, {method: kernel}, {method: linear}, {method: schoenberg}]
  approximator.nodes: [25, 50, 100, 200, 400]
