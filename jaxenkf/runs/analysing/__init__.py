"""One analysis, for a user who owns the loop."""
