"""Simulators that are not written in JAX."""

__all__: list[str] = []
