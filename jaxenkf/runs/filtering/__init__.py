"""How `assimilate` and `forecast` go through a record: whole, or a piece at a time."""
