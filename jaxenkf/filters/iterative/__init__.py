"""Schemes that pass over a stretch of the record several times."""

__all__: list[str] = []
