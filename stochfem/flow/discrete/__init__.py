"""What all samples of a flow problem share: its numbering and its sparse maps."""
