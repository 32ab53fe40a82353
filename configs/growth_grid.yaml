model: growth_grid
solver: {tolerance: 1e-8}
