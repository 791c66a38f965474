"""Files: meshes in, VTK out, tables of measurements and Labtran's formats."""
