"""The arithmetic of a step, in NumPy or compiled. `choice.py` picks between the two."""
