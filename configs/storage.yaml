model: storage
accuracy: 1e-5
report:
  at: [{y: 5.5}, {y: 12}, {y: 30}]
