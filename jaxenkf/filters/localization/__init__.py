"""Tapering an observation's influence with distance."""

__all__: list[str] = []
