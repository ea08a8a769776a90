"""Localized analyses whose cost grows with the neighbours."""
