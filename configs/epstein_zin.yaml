model: epstein_zin
report:
  at: [{a: 0, z: 0}, {a: 2, z: 0}, {a: 10, z: 0}]
