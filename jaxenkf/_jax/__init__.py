"""All that reads JAX's traces or Python's bytecode, or names an XLA option."""
