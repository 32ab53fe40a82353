model: growth_capital
approximator: {nodes: 400}
solver: {policy_tolerance: 0.001}   # Maldonado and Svaiter's stopping rule
report:
  at: [{k: steady, z: -swing}, {k: steady, z: swing}]
