model: replacement
approximator: {method: self}   # or linear
integration: {method: sobol, nodes: 1024}
