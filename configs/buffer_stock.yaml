model: buffer_stock
approximator: {nodes: 400, spacing: log}
report:
  at: [{m: 0.5}, {m: 1}, {m: 2}, {m: 5}]
