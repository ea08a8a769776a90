"""The state in blocks of close variables: finding their observations, and going through them."""
