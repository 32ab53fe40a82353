"""All continuous actions at once, by a projected Newton method on derivatives that are derived from the formulas.

Each action is written as a *share* of the way from its lower limit to its upper one. The search then runs over the
unit box, even where one action's limits depend on another.

- derivatives.py derives the gradient and the Hessian with respect to the shares, and objective.py evaluates them.
- ascent.py climbs from a start to a local maximum.
- constraints.py finds a first feasible point, however narrow the feasible set is.
- starts.py offers that, and a first policy, to the operator.
- search.py tries the finite actions and further starts, and hands kinks over to the nested search of ../climb.py.

These loops work on whole arrays of states, under either engine. The engine computes the values that decide between
starts and that are returned.
"""
