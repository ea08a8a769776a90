"""Schemes that make several passes through a row."""
