"""Whether saved work, or another process's, belongs to this computation."""

from .computation import Identity, identify, require_same

__all__ = ["Identity", "identify", "require_same"]
