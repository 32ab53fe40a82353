"""Integration: finite rules that stand for the law of a model's shocks. `rules.py` chooses among them."""
