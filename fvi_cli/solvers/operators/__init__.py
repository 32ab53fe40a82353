"""What one Bellman step is. `base.py` has the interface, and `build.py` chooses among the kinds."""
