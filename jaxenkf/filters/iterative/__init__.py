"""Schemes that make several passes through a row."""

from .ienks import IEnKS

__all__ = ["IEnKS"]
