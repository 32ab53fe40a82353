"""The endogenous grid method (Carroll 2006), derived from a model's reward and transition.

With x the state, y the post-decision quantity (such as savings) and d the discount,

    v(x) = max over y of r(x, y) + W(y),    where W(y) = E[d v(x')].

The method iterates on the marginal value v', which the code calls the *slopes*, and needs no search. It fixes a grid of
y, computes W' there, and solves the first-order condition r_y(x, y) + W'(y) = 0 for the x at which each y is best.
Those x are the endogenous grid. Interpolating back gives y at the nodes, and the envelope condition v'(x) = r_x(x, y)
gives the next slopes.

- conditions.py decides whether the method applies, and derives its formulas symbolically.
- means.py lays out the grid of y, and computes W' from v'.
- choice.py computes y and v' from W'. Where the condition cannot be inverted, it uses Newton's method.
- step.py joins those two into one step, and handles infinite slopes and objectives with two peaks.
- infinite.py iterates that step on ever finer nodes, with Anderson's acceleration from acceleration.py.

A *pole* is an end of the state's range at which the value is minus infinity, as log utility has at no wealth.
"""
