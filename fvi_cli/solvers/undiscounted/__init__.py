"""Finite problems with no discount: the total reward in total.py, and the long-run average in average.py.

Both work on a `Table` whose rows sum to 1, which closed.py makes. docs/bounds.md has the proofs.
"""
