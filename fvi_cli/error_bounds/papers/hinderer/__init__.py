"""Hinderer's (1976) estimates for finite horizons. Open rows.py."""
