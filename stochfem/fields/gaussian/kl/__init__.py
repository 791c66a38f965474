"""The parts of a Karhunen-Loeve expansion."""
