"""The distribution of states and actions under a policy, from the first report state, and its statistics.

- samples.py has weighted pairs of state and action, and moves them one period on.
- stationary.py finds a Markov chain's long run.
- distribution.py chooses among a histogram, polynomials and simulation.
- moments.py computes the statistics.
"""
