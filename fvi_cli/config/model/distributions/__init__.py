"""Shocks and random transitions, from their sections.

Whatever the file describes becomes a formula of independent scalar shocks with constant laws, and perhaps a weight
on them. Correlated shocks and laws that depend on the state thus need nothing special in the engines.

`build.py` reads a section into formulas for its parameters. One module for each kind of law then makes a draw from
those formulas, and records what the draw needs in a `Randomness`.
"""
