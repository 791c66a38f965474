"""A flow problem as the user states it, checked and tabulated."""
