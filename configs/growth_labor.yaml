model: growth_labor
approximator:
  nodes: {k: 143, z: 9}
  spacing: {k: log}
integration: {method: quadrature, nodes: 5}
report:
  at: [{k: 1, z: 0}, {k: 3, z: 0.1}]
