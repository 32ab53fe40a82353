"""The published bounds, one module or folder for each paper."""
