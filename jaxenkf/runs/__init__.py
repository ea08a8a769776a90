"""Running a model or a filter over a record, and what comes back."""
