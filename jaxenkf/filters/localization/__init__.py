"""Tapering an observation's influence with distance."""

from .sphere import on_sphere

__all__ = ["on_sphere"]
