"""Wells: where they are open to the aquifer, and the resistance between there and their bores."""
