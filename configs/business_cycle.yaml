model: business_cycle
report:
  at: [{k: 18, z: -0.03}, {k: 23, z: 0}, {k: 28, z: 0.03}]
