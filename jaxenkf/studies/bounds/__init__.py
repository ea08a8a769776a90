"""The quantities of the paper's lemmas, beside their bounds."""
