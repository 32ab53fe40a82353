model: american_put
approximator: {nodes: 1000}
report:
  at: [{price: 36}, {price: 40}, {price: 44}]
