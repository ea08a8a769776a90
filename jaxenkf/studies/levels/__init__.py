"""Filters coupled across steps and sizes: rates with no fine reference, and the mean field."""
