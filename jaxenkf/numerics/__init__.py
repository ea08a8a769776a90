"""Covariances, ensemble statistics, small solves, matrix roots, loops and random draws."""
