model: life_cycle
approximator: {nodes: 400, spacing: log}
report:
  at: [{m: 1, period: 0}, {m: 3, period: 0}, {m: 1, period: 5}, {m: 1, period: 9}]
