model: storage_correlated
approximator:
  nodes: {s: 250, h: 20}
report:
  at: [{s: 2, h: 2}, {s: 5, h: 1.5}, {s: 5, h: 2.5}]
