"""Bellman operators, and the iterations over them that end in a `Solution`."""
