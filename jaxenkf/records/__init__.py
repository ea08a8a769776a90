"""Users' containers in and out: times, dates, labels, state layouts, inputs and tables."""

from .tables.reports import Reports, record_from_table

__all__ = ["Reports", "record_from_table"]
