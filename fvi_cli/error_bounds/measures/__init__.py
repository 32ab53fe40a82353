"""Figures that bound nothing: actual errors, Euler residuals, and the chance of leaving the range."""
