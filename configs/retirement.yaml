model: retirement
approximator: {nodes: 400, spacing: log}
report:
  at:
  - {wealth: 5, retired: 0, period: 0}
  - {wealth: 35, retired: 0, period: 0}
  - {wealth: 10, retired: 0, period: 8}
