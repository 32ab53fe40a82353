model: drift
parameters: {d: 8}
approximator: {method: self}
integration: {method: sobol, nodes: 2048}
