"""From what a file says to a valid mesh with names."""
