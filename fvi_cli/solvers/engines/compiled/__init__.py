"""The compiled engine: numba kernels generated from a model's formulas."""
