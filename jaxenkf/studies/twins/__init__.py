"""Filters scored against simulated truths."""
