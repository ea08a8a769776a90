"""Runs of one filter, at several steps or sizes, that share their record and their noise."""
