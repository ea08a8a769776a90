"""Long tables of reports, as people keep them."""
