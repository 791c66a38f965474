"""Pictures, drawn with Matplotlib alone, so that they need neither a display nor OpenGL."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from stochfem._types import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["plot"]


def plot(thing: Any, name: Any = None, *, path: PathLike | None = None) -> Figure:
    """Draw a mesh, a random field, a solution, a result or paths, and return the Matplotlib figure.

    Args:
        thing: What to draw.
        name: Which part of it. Of a mesh: a key of its ``cell_data``, or an array of values at its points
            or cells. Of a Gaussian field: ``"mean"``, ``"std"``, ``"variance"`` or, if it has them,
            ``"eigenvalues"``. Of a solution: ``"head"`` or ``"flux"``. Of a result: a quantity.
            Of paths: ``"paths"`` or ``"breakthrough"``.
        path: The file to save, such as ``"head.png"`` or ``"head.pdf"``. Without one, the picture is shown
            if there is a notebook or a display.
    """
    from stochfem.plot.figures import present
    from stochfem.plot.subjects import panels_of

    return present(panels_of(thing, name), path)
