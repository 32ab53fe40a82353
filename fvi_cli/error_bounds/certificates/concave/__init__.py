"""The proved certificate for concave models with one continuous state and up to three continuous actions.

The certificate needs bounds m and M on the Bellman residual T w - w at every state. If w is concave then so is T w, and
a concave function lies above each of its chords and below their extensions. So it is enough to evaluate T w at finitely
many *check points*, a few in each cell between nodes. docs/bounds.md has the argument.

- hypotheses.py derives concavity from the formulas, and claims.py tests what the user only claims under `assume`.
- cuts.py cuts off the far tails of normal and lognormal shocks, and limits.py restates conditions as limits.
- resolution.py chooses a finer axis for a smooth value, and yielding.py says when the proof by boxes does better.
- grid.py lays out the check points, and centres.py makes w: the least concave majorant of the computed values.
- step.py encloses T w at those points. The mean over a shock lies between two finite sums, the *lower rule* and the
  *upper rule* of rules.py (the inequalities of Edmundson and Madansky, and of Jensen).
- chords.py bounds a concave function by extended chords. maxima.py does so over the actions, for search.py.
- allowance.py bounds the rounding error of one evaluation, which the other files call `noise`.
- residual.py turns an enclosed step into m and M, and proof.py adds those up over the periods. Start there.
- paper_terms.py supplies what the published bounds need, and certifier.py is the interface to the rest of fvi.
"""
