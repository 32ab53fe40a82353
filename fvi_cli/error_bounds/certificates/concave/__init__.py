"""The proved certificate for concave models with one continuous state and one continuous action. Open proof.py."""
