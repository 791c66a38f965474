"""MODFLOW's files, read by MODFLOW's own rules and written again in the one form that FloPy reads rightly.

What a package may hold comes from FloPy's copy of MODFLOW's definitions, so no package has a parser here.
"""

from stochfem.flow.modflow.text.lines import Folder, spelt_number
from stochfem.flow.modflow.text.name_files import Listed, SimulationFiles, check_one_model

__all__ = ["Folder", "Listed", "SimulationFiles", "check_one_model", "spelt_number"]
