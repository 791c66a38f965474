"""Laying panels out in a figure, and saving or showing it without touching Matplotlib's global state."""

import io
import math
import sys
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import matplotlib
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.backends import BackendFilter, backend_registry
from matplotlib.figure import Figure

from stochfem._files import replacing
from stochfem._types import PathLike
from stochfem.io.vtk.writing import checked_suffix

Axes: TypeAlias = Any
"""Matplotlib's axes, flat or 3D. The latter have no type stubs."""

INK = "#22303c"
BLUE = "#2a6f9e"
PALE = "#a9cfe5"
GREY = "#7d8891"

_DPI = 130
_PANEL_WIDTH = 5.6  # Inches, as are the margins.
_SIDE_MARGIN = 1.5  # Holds the ticks and a colour bar.
_TOP_MARGIN = 0.9  # Holds the title and the ticks below.
_LETTERS_AN_INCH = 10  # Of a title, which is wrapped before it meets its neighbour.
_FLAT = 0.4  # Panels of a smaller aspect are stacked in one column.


class Panel(NamedTuple):
    """One set of axes, yet to be drawn."""

    title: str
    draw: Callable[[Axes], None]
    aspect: float = 0.7
    """Height over width."""
    solid: bool = False
    """Whether the axes are three-dimensional."""


def chart(title: str, draw: Callable[[Axes], None]) -> Panel:
    """A panel that is no map, with a legend if ``draw`` labels anything."""

    def finished(axes: Axes) -> None:
        axes.ticklabel_format(scilimits=(-3, 5))
        axes.locator_params(axis="x", nbins=6)  # More would collide, at five digits each.
        draw(axes)
        axes.spines[["top", "right"]].set_visible(False)
        if axes.get_legend_handles_labels()[0] and not axes.get_legend():
            axes.legend(frameon=False, fontsize=9)
        for axis in (axes.xaxis, axes.yaxis):
            axis.get_offset_text().set_fontsize(8)

    return Panel(title, finished)


def legend_below(axes: Axes, columns: int) -> None:
    """A legend under a map, where it hides nothing."""
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 3}
    axes.legend(ncols=columns, frameon=False, fontsize=9, **place)


def literal(text: str) -> str:
    """Text that Matplotlib will not read as a formula."""
    return text.replace("$", r"\$")


class PngFigure(Figure):
    """Appears as a notebook cell's value. A plain figure does so only once pyplot has drawn one there."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", bbox_inches="tight")
        return picture.getvalue()


class NotebookFigure(PngFigure):
    """Appears once in a notebook's cell, whether or not it is also the cell's value."""

    _shown_in: int | None = None

    def display_once(self) -> None:
        from IPython.display import display

        if self._shown_in != (cell := _notebook().execution_count):
            self._shown_in = cell
            display({"image/png": self._repr_png_()}, raw=True)

    _ipython_display_ = display_once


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
        figure = _drawn(PngFigure(dpi=_DPI), panels)
        with replacing(path) as temporary:
            figure.savefig(temporary, format=suffix[1:], bbox_inches="tight")
        return figure
    if _notebook():
        inline = NotebookFigure()
        _drawn(inline, panels)
        inline.display_once()
        return inline
    return _in_window(panels) if _has_windows() else _drawn(PngFigure(dpi=_DPI), panels)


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
        axes.set_title(textwrap.fill(literal(panel.title), round(_LETTERS_AN_INCH * width) + 12), fontsize=11)
        axes.tick_params(labelsize=8)
        panel.draw(axes)
    return figure
