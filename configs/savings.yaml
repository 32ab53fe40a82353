model: savings
approximator: {nodes: 1000, spacing: 2}   # crowded near the borrowing limit, where the value bends most
report:
  at: [{a: 0, z: 0.5}, {a: 2, z: 1.5}, {a: 10, z: 0.5}]
