"""What all subpackages share: the base of parts, checks, errors, reports and files."""
