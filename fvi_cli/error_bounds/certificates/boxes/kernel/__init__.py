"""The one compiled kernel that encloses a formula over a box, reading the formula as data.

These are plain functions that `source.py` copies for numba. Their constants are whole numbers or floats in capitals,
which it copies too. `k` is always the kernel's context: see `Context` there. Read them in this order: intervals.py,
slots.py, functions.py, conditions.py, interpolant.py, machine.py.
"""
