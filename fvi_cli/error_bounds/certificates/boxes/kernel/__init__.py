"""The one compiled kernel that encloses a formula over a box, reading the formula as data.

Plain interval arithmetic overestimates a range in proportion to the box's width. So each subformula is also carried in
a mean-value form, as a value at the box's middle plus intervals of slopes, whose excess falls like the width squared.
The files are best read in this order:

- intervals.py is interval arithmetic with outward rounding.
- slots.py defines the *slot* that holds one mean-value form, and the rules for sums, products and maxima.
- functions.py has the rules for smooth functions, and conditions.py those for comparisons and other jumps.
- interpolant.py encloses the multilinear value function.
- machine.py runs a program of those operations, and takes its mean over the shocks.
- source.py copies all these plain functions and their modules' constants into one source file for numba.

The arguments `k`, `g` and `m` are three parts of the `Context` in source.py: `k` has the slots, `g` a grid of values,
and `m` the program and the rest. Arguments such as `out`, `a` and `b` are offsets of slots in `k.slots`.
"""
