"""From what a file says to a valid mesh with names. ``pipeline`` gives the order of the steps."""
