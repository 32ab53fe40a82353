model: fleet
parameters: {d: 4}
approximator: {method: self}
integration: {method: sobol, nodes: 4096}
solver: {method: multigrid}
report:
  at: [{wear: 0.1}, {wear: 0.5}, {wear: 0.9}]
