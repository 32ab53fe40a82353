"""States, actions and distributions: a problem with no method in it."""
