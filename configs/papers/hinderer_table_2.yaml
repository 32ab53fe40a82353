# Hinderer (1976), Table 2: the toymaker's values.
model: toymaker
sweep:
  parameters.beta: [0.98, 1, 1.1]
  horizon: [1, 4, 5, 9, 10, 100, 1000]
