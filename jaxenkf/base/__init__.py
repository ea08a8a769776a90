"""What every floor shares: parts, checks, reports, files and the reading of JAX traces."""
