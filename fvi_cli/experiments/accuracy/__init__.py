"""`accuracy`: solve, certify and refine until the bounds are small enough. Open rounds.py."""
