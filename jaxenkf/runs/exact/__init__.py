"""The exact filters, which ensembles are measured against."""
