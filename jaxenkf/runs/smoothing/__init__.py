"""`smooth`, and the ensemble and particle smoothers behind it."""
