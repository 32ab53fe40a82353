"""Finite problems with no discount: the expected total reward, and the long-run average reward (the *gain*).

Without a discount the Bellman operator is no contraction, so a small residual does not imply a small error. Both
criteria start instead from the *end components*, the sets of states in which some policy can stay for ever. A component
is *resting* if its rewards are all 0. A *row* of a `Table` is one state with one action, and a policy is an array with
one row number for each state. docs/bounds.md has the proofs, under "With no discount".

- closed.py adds an absorbing state, so that every row sums to 1, and bounds the rounding in a row's residual.
- graph.py finds the end components, and merging.py collapses each into one state that may stop.
- total.py so reduces the total reward to a stochastic shortest path problem, which shortest_path.py solves.
- ceilings.py proves bounds on a total, by guessing a supersolution u and checking that r + P u <= u.
- average.py solves for the gain and bounds it. gains.py has its multichain policy iteration.
- linear.py solves the linear system of one policy, and results.py has the records that are returned.

Two arguments recur. `left_out` bounds the probability that any row omits, such as the far tail of a Poisson law.
`engine` is the engine that was asked for, such as "auto".
"""
