"""The certificate for any model on a grid, by interval branch and bound. docs/bounds.md works through an example.

Let w be the multilinear interpolant of the computed values. The certificate needs an upper bound M on the Bellman
residual E[r + beta w(x')] - w(x) over all states and actions, and a lower bound m on it under the policy. The states
and actions are cut into boxes, the residual is enclosed on each by a mean-value form, and the boxes with the worst
bounds are halved. The *slack* of a bound is how far it may be from the value that it bounds.

- certifier.py runs the proof for each period and adds up the results. Start there.
- residuals.py sets up the searches for m and M, search.py runs one, and budget.py says when it should stop.
- objectives.py writes the residual as a formula, program.py translates that into instructions, and evaluator.py hands
  them to kernel/, which encloses the formula on each box.
- interpolants.py prepares w for the kernel, and policies.py prepares the policy table.
- shock_cells.py cuts a continuous shock's range into cells, and tails.py bounds what lies beyond them.
- post_decision.py encloses the mean once for all boxes, if it depends on one quantity such as savings.

A *side* is one interval of a box, but the argument `side` is 1 when an upper bound is sought and -1 for a lower one. A
*case* is one combination of the finite states and actions. A *piece* is a region on which the objective has one
formula, such as a case or a cell of the policy table. *Work* is counted in the kernel's instructions.
"""
