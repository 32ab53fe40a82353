"""Text to tree, and what can be computed or derived from a tree: values, ranges, curvature."""
