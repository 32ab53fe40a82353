# Maldonado and Svaiter (2001): the policy's error as value iteration goes on.
model: growth_capital
approximator: {nodes: 2000}
solver: {method: value_iteration}
sweep:
  solver.iterations: [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64]
