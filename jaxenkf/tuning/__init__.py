"""Losses and the Optax loop."""
