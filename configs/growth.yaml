model: growth
approximator: {method: linear, nodes: 400, spacing: log}
integration: {method: quadrature, nodes: 10}
report:
  at: [{y: 0.3}, {y: 1.0}, {y: 1.8}]
