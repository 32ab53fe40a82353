model: inventory
horizon: 3
