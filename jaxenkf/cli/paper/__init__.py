"""The experiments that set the paper's claims beside measurements."""
