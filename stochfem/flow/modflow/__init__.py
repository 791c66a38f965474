"""MODFLOW 6 models, read through FloPy."""

from stochfem.flow.modflow.reader import read_modflow

__all__ = ["read_modflow"]
