"""Random coefficient providers, one a file."""
