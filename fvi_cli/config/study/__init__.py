"""What a config asks for around a solve: moments, unknown parameters, and a policy of the user's own."""
