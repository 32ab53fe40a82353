"""From a `Solution` to `Bound` records. The notation and numbered equations are in docs/bounds.md."""
