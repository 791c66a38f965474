"""Laying panels out in a figure, and saving or showing it without touching Matplotlib's global state."""

import io
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import matplotlib
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.backends import BackendFilter, backend_registry
from matplotlib.figure import Figure

from stochfem._files import replacing
from stochfem._types import PathLike
from stochfem.io.vtk.writing import checked_suffix

_DPI = 130
_PANEL_WIDTH = 5.6  # Inches, as are the margins, which hold the title, the ticks and a colour bar.
_SIDE_MARGIN, _TOP_MARGIN = 1.5, 0.9
_FLAT = 0.4


class Panel(NamedTuple):
    """One set of axes, yet to be drawn."""

    title: str
    draw: Callable[[Any], None]
    aspect: float = 0.7
    """Height over width."""
    solid: bool = False
    """Whether the axes are three-dimensional."""


def literal(text: str) -> str:
    """Text that Matplotlib will not read as a formula."""
    return text.replace("$", r"\$")


class NotebookFigure(Figure):
    """Appears once in a notebook's cell, whether or not it is also the cell's value."""

    _shown_in: int | None = None

    def _ipython_display_(self) -> None:
        from IPython.display import display

        if self._shown_in != (cell := _notebook().execution_count):
            self._shown_in, picture = cell, io.BytesIO()
            self.savefig(picture, format="png", bbox_inches="tight")
            display({"image/png": picture.getvalue()}, raw=True)


def _notebook() -> Any:
    """The running Jupyter shell, or ``None``."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return shell if hasattr(shell, "kernel") else None


def _has_windows() -> bool:
    return matplotlib.get_backend().lower() not in backend_registry.list_builtin(
        BackendFilter.NON_INTERACTIVE
    )


def present(panels: Sequence[Panel], path: PathLike | None) -> Figure:
    """The finished figure: saved if there is a ``path``, else shown where that is possible."""
    if path is not None:
        suffix = checked_suffix(path, *(f".{kind}" for kind in FigureCanvasBase.get_supported_filetypes()))
        figure = _drawn(Figure(dpi=_DPI), panels)
        with replacing(path) as temporary:
            figure.savefig(temporary, format=suffix[1:], bbox_inches="tight")
        return figure
    if _notebook():
        inline = NotebookFigure()
        _drawn(inline, panels)
        inline._ipython_display_()
        return inline
    return _in_window(panels) if _has_windows() else _drawn(Figure(dpi=_DPI), panels)


def _in_window(panels: Sequence[Panel]) -> Figure:
    from matplotlib import pyplot

    figure = pyplot.figure()
    try:
        _drawn(figure, panels)
        pyplot.show()
    finally:
        if not pyplot.isinteractive():  # Otherwise show returns at once, and the window must stay.
            pyplot.close(figure)
    return figure


def _drawn(figure: Figure, panels: Sequence[Panel]) -> Figure:
    aspect = max(panel.aspect for panel in panels)
    columns = 1 if aspect < _FLAT else 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    width = (_PANEL_WIDTH - _SIDE_MARGIN) * (1.8 if aspect < _FLAT else 1.3 if len(panels) == 1 else 1)
    width /= max(aspect, 1) ** 0.7
    figure.set_size_inches(columns * (width + _SIDE_MARGIN), rows * (width * aspect + _TOP_MARGIN))
    figure.set_layout_engine("constrained", wspace=0.06, hspace=0.06)
    for number, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, number, projection="3d" if panel.solid else None)
        axes.set_title(literal(panel.title), fontsize=11)
        axes.tick_params(labelsize=8)
        panel.draw(axes)
    return figure
