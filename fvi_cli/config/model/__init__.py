"""Documents to a `Model`."""
