"""Records to tables, exports and figures."""
