"""The ways in which `tune` looks for a minimum, on the host."""
