"""Coupled rate studies, twin experiments and scores."""
