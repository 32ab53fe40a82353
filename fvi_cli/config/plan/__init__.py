"""Documents to a `Plan`, and to the states that the report shows."""
