"""The drivers (`assimilate`, `smooth`, `forecast`, `simulate`, `analyse`) and their results."""
