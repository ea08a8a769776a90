"""Whether saved work, or another process's, belongs to this computation."""
