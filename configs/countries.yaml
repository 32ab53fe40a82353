model: countries
parameters: {n: 2}
report:
  at: [{k: 1, z: 0}, {k: 0.9, z: -0.03}, {k: 1.1, z: 0.03}]
