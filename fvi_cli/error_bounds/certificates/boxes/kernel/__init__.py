"""The one compiled kernel that encloses a formula over a box, reading the formula as data.

These are plain functions that `source.py` copies for numba, with the modules' constants. `k`, `g` and `m` are the three
parts of its `Context`. Read them in this order: intervals.py, slots.py, functions.py, conditions.py, interpolant.py,
machine.py.
"""
