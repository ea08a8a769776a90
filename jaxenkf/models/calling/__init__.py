"""How the kernels call a user's functions, and what they can tell of one from its trace."""
