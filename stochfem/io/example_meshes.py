"""The meshes that come with the package."""

from __future__ import annotations

from pathlib import Path

from stochfem import _checks
from stochfem.io.readers import read_mesh
from stochfem.mesh import Mesh

_NAMES = ("aquifer", "dam", "layered_block")
_PACKAGE = Path(__file__).parent.parent


def example_mesh(name: str) -> Mesh:
    """Load one of three small synthetic meshes, in metres.

    Parameters
    ----------
    name : {"aquifer", "dam", "layered_block"}
        ``"aquifer"`` is a valley of 4,000 by 2,800 in plan view, between the boundaries ``"river"`` and
        ``"lake"``. ``"dam"`` is a vertical section through an earth dam, between ``"upstream"`` and
        ``"downstream"``. ``"layered_block"`` is 100 by 60 by 30, of ``"gravel"``, ``"clay"`` and ``"sand"``.

    Returns
    -------
    Mesh
        Triangles or tetrahedra, with named boundaries and regions.

    Raises
    ------
    InputError
        If the name is another.

    Examples
    --------
    >>> sorted(sf.example_mesh("dam").regions)
    ['core', 'foundation', 'shell']
    """
    file = Path("meshes", f"{_checks.choice('name', name, _NAMES)}.msh")
    # A wheel holds the files inside the package, and a checkout beside it.
    return read_mesh(_PACKAGE / file if (_PACKAGE / file).exists() else _PACKAGE.parent / file)
