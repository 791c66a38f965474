"""Random coefficients and other uncertain inputs, one provider a file."""

from stochfem.fields import averaging as averaging  # It registers RandomField.averaged.
