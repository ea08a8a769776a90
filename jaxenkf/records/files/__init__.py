"""Results and states as versioned files, with no pickle."""
