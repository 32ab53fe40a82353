model: two_assets
report:
  at: [{b: 0.2, a: 2, s: 0}, {b: 1, a: 13, s: 0}, {b: 3, a: 40, s: 0}]
