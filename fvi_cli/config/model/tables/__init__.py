"""Models given as tables: inline, in a CSV file or in arrays."""
