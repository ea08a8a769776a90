"""Many records of any lengths, run as one computation."""
