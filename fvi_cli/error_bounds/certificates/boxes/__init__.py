"""The certificate for any model on a grid, by branch and bound. Open certifier.py, and see docs/bounds.md."""
