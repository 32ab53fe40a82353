"""Ways to enclose the true value. `choice.py` lists them, the strongest first."""
