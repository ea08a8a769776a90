"""Users' containers in and out: times, dates, labels, state layouts, inputs and tables."""
