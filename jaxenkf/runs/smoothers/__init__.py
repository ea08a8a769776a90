"""How `smooth` carries what later rows say back to earlier ensembles."""
