"""The array engine: NumPy in cache-sized blocks. It starts at once, and is the reference in tests."""
