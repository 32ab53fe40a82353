"""Seeded paths under a run's policy, and what they show. Open simulate.py."""
