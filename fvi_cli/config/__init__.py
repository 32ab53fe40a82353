"""Files to schemas to models and plans, with every message about bad input."""
