"""What all figures share: colours, labels that stay plain text, and PNG output."""

import io
import warnings
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from fastkm.report.page.wording import titled

DATA, CHAIN, RUN, ACCENT, VIOLET, FAINT = (
    "#222222",
    "#0072b2",
    "#e69f00",
    "#d55e00",
    "#a04f9e",
    "#b8b8b8",
)
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def label(ax: Axes, x: str, y: str, title: str = "") -> None:
    ax.set_xlabel(x, **PLAIN)
    ax.set_ylabel(y, **PLAIN)
    if title:
        ax.set_title(title, loc="left", fontsize=11, **PLAIN)


def label_plane(ax: Axes, source: Any, title: str = "") -> None:
    label(ax, titled(source, 0), titled(source, 1), title)


def legend(ax: Axes, **options: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(fontsize=8.5, framealpha=0.9, **options).get_texts():
            text.set(**PLAIN)


def panels(rows: int, columns: int, height: float = 3.4, **options: Any) -> tuple[Figure, Any]:
    """A figure outside pyplot, so that it needs no display and changes no global state."""
    figure = Figure(figsize=(11, height * rows), dpi=120, layout="constrained")
    FigureCanvasAgg(figure)
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, grid


def png(figure: Figure) -> bytes:
    out = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes here, and properly in the page.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        if engine := figure.get_layout_engine():  # left to savefig, this costs a second drawing
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(
            out, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 3}
        )
    return out.getvalue()
