"""Matplotlib axes for the `plot` methods of results."""

from typing import Any


def labelled_axes(ax: Any, across: str, up: str) -> Any:
    """Label the given axes, or else pyplot's current ones, and return them."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.gca()
    ax.set_xlabel(across, parse_math=False)  # a $ in a name is not mathematics
    ax.set_ylabel(up, parse_math=False)
    return ax


def new_axes() -> Any:
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]
