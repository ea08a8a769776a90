"""Covariances, small solves, matrix roots, random draws and array layouts."""
