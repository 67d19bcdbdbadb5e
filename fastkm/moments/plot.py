"""Quick plots of coefficients. The more detailed ones are in `fastkm.report`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.base.plotting import new_axes
from fastkm.data.variables import positions

_COLOURS = {"drift": "#0072b2", "diffusion": "#d55e00"}
_NORMAL_95 = 1.96
_MOST_LABELS = 12
"""The most curves that get a legend. With more, only the colours show their order."""
_PLAIN = {"parse_math": False}
"""Text options that stop Matplotlib from reading a $ in a name as mathematics."""


def _titled(km: Any, k: int) -> str:
    name, unit = km.given[k], km.given_units[k]
    return f"{name} ({unit})" if unit not in name else name


def _values(km: Any, quantity: str, k: int, has_errors: bool) -> tuple[Array, Array | None, str]:
    """Return one variable's drift or diffusion, the half-width of its 95 % band, and its title."""
    component = (..., k) if quantity == "drift" else (..., k, k)
    margin = _NORMAL_95 * getattr(km, f"{quantity}_error")[component] if has_errors else None
    unit = km.units[k] if quantity == "drift" or not km.units[k] else f"({km.units[k]})²"
    rate = f"{unit} per {km.time_unit}".strip()
    return getattr(km, quantity)[component], margin, f"{quantity} of {km.names[k]} ({rate})"


def _along(ax: Any, km: Any, quantity: str, k: int, has_errors: bool) -> None:
    values, margin, title = _values(km, quantity, k, has_errors)
    colour = _COLOURS[quantity]
    ax.plot(km.means[:, 0], values, ".-", color=colour, label=quantity)
    if margin is not None:
        ax.fill_between(
            km.means[:, 0], values - margin, values + margin, color=colour, alpha=0.2, lw=0
        )
    ax.set_ylabel(title, color=colour, **_PLAIN)
    if quantity == "drift":  # its zeros are the fixed points
        ax.axhline(0, color="grey", lw=0.8, zorder=0)
    else:  # from 0, or the diffusion's scatter would fill the plot and look like structure
        ax.set_ylim(bottom=min(0, ax.get_ylim()[0]), top=1.1 * ax.get_ylim()[1])


def _across(ax: Any, km: Any, quantity: str, k: int, has_errors: bool) -> None:
    from matplotlib.colors import CenteredNorm

    values, margin, title = _values(km, quantity, k, has_errors)
    style = {"cmap": "RdBu_r", "norm": CenteredNorm()} if quantity == "drift" else {}
    mesh = ax.pcolormesh(*km.edges, values.T, **style)
    ax.figure.colorbar(mesh, ax=ax).set_label(title, **_PLAIN)
    if margin is not None:
        x, y = np.moveaxis(km.means, -1, 0)
        unsure = np.abs(values) <= margin
        ax.scatter(x[unsure], y[unsure], 2, "grey", label="within its error of 0")
        ax.legend()
    ax.set_ylabel(_titled(km, 1), **_PLAIN)


def plot(km: Any, ax: Any, quantity: str | None, variable: Any, has_errors: bool) -> Any:
    if len(km.axes) not in (1, 2):
        raise InputError(
            "Only one or two variables can be drawn. Choose them with marginal or sel."
        )
    if quantity is not None:
        checks.one_of(quantity, "quantity", _COLOURS)
    (k,) = positions([variable], km.names)
    ax = new_axes() if ax is None else ax
    if np.size(ax) == len(_COLOURS):
        for panel, name in zip(np.ravel(ax), _COLOURS, strict=True):
            plot(km, panel, name, variable, has_errors)
        return ax
    ax.set_xlabel(_titled(km, 0), **_PLAIN)
    if len(km.axes) == 2:
        _across(ax, km, quantity or "drift", k, has_errors)
        return ax
    _along(ax, km, quantity or "drift", k, has_errors)
    if quantity is None:
        _along(ax.twinx(), km, "diffusion", k, has_errors)
    return ax


def plot_together(results: Sequence[tuple[str, Any]], ax: Any, quantity: str, variable: Any) -> Any:
    """Draw a curve for each of some labelled results."""
    from matplotlib import colormaps

    checks.one_of(quantity, "quantity", _COLOURS)
    ax = new_axes() if ax is None else ax
    if np.size(ax) == len(_COLOURS):
        for panel, name in zip(np.ravel(ax), _COLOURS, strict=True):
            plot_together(results, panel, name, variable)
        return ax
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(results)))  # yellow is hard to see
    lines = []
    for (label, whole), colour in zip(results, colours, strict=True):
        name = whole.names[positions([variable], whole.names)[0]]
        km = whole
        if len(whole.axes) > 1:
            km = whole.marginal(name if name in whole.given else [whole.given[0], name])
        values, _, title = _values(km, quantity, km.names.index(name), has_errors=False)
        lines += ax.plot(km.means[:, 0], values, ".-", color=colour, label=label)
        ax.set_xlabel(_titled(km, 0), **_PLAIN)
        ax.set_ylabel(title, **_PLAIN)
    if len(results) <= _MOST_LABELS:
        for text in ax.legend(lines, [label for label, _ in results]).get_texts():
            text.set(**_PLAIN)
    return ax
