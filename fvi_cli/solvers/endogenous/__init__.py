"""The endogenous grid method (Carroll 2006), derived from a model's reward and transition.

With x the state and y the post-decision quantity, v(x) = max over y of r(x, y) + W(y), where W(y) = E[d v(x')].
conditions.py derives the formulas, means.py takes W' from v', and choice.py takes y and v' from W'.
"""
