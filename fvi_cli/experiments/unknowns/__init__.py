"""Finding the parameters that a config leaves unknown.

search.py finds them on coarse nodes and then on finer ones. On each, the nodes and the draws stay fixed, so that the
objective is smooth. trials.py solves the model at one guess, targets.py matches moments, and likelihood.py fits data.
"""
