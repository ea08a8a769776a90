"""The parts of `analyse`: an offline analysis, of members that were forecast elsewhere."""
