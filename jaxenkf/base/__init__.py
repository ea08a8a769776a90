"""What every floor shares: parts, checks, errors, reports and files."""
