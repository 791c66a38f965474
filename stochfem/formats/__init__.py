"""Tables of measurements, and the files of Borges's Labtran programs."""

from stochfem.formats.labtran import read_labtran, write_labtran
from stochfem.formats.measurements import read_measurements

__all__ = ["read_labtran", "read_measurements", "write_labtran"]
