"""The basis of all figures: colours, labels that stay plain text, and PNG output."""

import io
import warnings
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine

from fastkm.report.page.wording import titled

DATA = "#222222"  # what was measured
CHAIN = "#0072b2"  # what a model gives
RUN = "#e69f00"  # what one of its runs gives
ACCENT = "#d55e00"  # a finding
VIOLET = "#a04f9e"
GREY = "#666666"
FAINT = "#b8b8b8"  # the background to the rest

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text options for anything with a column's name in it, where a dollar sign is not mathematics."""

_WIDTH_INCHES = 11
_DOTS_PER_INCH = 120
_TITLE_POINTS = 11
_PNG_COMPRESSION = 3  # of 9: faster than the default


def heading(ax: Axes, title: str) -> None:
    ax.set_title(title, loc="left", fontsize=_TITLE_POINTS, **PLAIN)


def label(ax: Axes, x: str, y: str, title: str = "") -> None:
    ax.set_xlabel(x, **PLAIN)
    ax.set_ylabel(y, **PLAIN)
    if title:
        heading(ax, title)


def label_plane(ax: Axes, source: Any, title: str = "") -> None:
    """Label the axes with the first two variables of a series or a result."""
    label(ax, titled(source, 0), titled(source, 1), title)


def legend(ax: Axes, **options: Any) -> None:
    """Add a legend, if any artist has a label."""
    handles, _ = ax.get_legend_handles_labels()
    if handles:
        for text in ax.legend(fontsize=8.5, framealpha=0.9, **options).get_texts():
            text.set(**PLAIN)


def zero_line(ax: Axes) -> None:
    ax.axhline(0, color=FAINT, lw=0.8, zorder=0)


def panels(
    rows: int, columns: int, height: float = 3.4, width: float = _WIDTH_INCHES, **options: Any
) -> tuple[Figure, Any]:
    """Make a figure and its rows x columns of axes. `height` is that of one row, in inches.

    The figure is made outside pyplot, so it needs no display and changes no global state.
    """
    # With a rectangle, as by default, the layout is computed twice.
    layout = TightLayoutEngine(rect=None)  # type: ignore[arg-type]
    figure = Figure(figsize=(width, height * rows), dpi=_DOTS_PER_INCH, layout=layout)
    FigureCanvasAgg(figure)
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, grid


def lead_figure() -> tuple[Figure, Axes]:
    """Make the figure for the top of a page: small, so that its text is legible on a phone."""
    figure, ((ax,),) = panels(1, 1, height=3.7, width=6.6)
    figure.set_dpi(1.5 * _DOTS_PER_INCH)
    return figure, ax


def png(figure: Figure) -> bytes:
    out = io.BytesIO()
    # A user's own default layout would take the place of the one that is removed below.
    no_layout: Any = {"figure.autolayout": False, "figure.constrained_layout.use": False}
    with warnings.catch_warnings(), matplotlib.rc_context(no_layout):
        # A name in a script that the font lacks shows as boxes here, and properly in the page.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        warnings.filterwarnings("ignore", "Tight layout not applied")  # as a name is too long
        if engine := figure.get_layout_engine():  # left to savefig, this costs a second drawing
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(
            out,
            format="png",
            metadata={"Software": None},
            pil_kwargs={"compress_level": _PNG_COMPRESSION},
        )
    return out.getvalue()
