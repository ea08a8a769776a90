"""How fast a filter converges, in its step and in its size."""
