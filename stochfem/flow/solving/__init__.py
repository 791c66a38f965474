"""The equations of a block of samples, their solution, and its outputs."""
