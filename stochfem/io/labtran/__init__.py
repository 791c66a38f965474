"""The files of Borges's Labtran programs."""
