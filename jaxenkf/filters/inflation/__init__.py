"""Widening an ensemble, against sampling error."""

__all__: list[str] = []
