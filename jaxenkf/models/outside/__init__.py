"""Simulators that are not written in JAX."""

from .simulator import external

__all__ = ["external"]
