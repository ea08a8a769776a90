"""Widening an ensemble, against sampling error."""
