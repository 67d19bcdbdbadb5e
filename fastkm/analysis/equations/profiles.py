"""Drift and diffusion along each variable, as binned and as fitted, and their plot."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.equations.clouds import Bins
from fastkm.analysis.equations.dynkin import Fit

_POINTS = 32
_FEWEST_PAIRS = 20
"""The pairs that a point needs to be drawn."""
_FOOT = 0.25
"""The share of an axes' height that densities take."""
_LINE = 60
"""The width of the title, in characters."""


def _profile(bins: Bins, fit: Fit, k: int) -> Array:
    x = bins.points[:, k]
    drift = fit.drift[k]
    diffusion = fit.diffusion[k, k]
    curves = [
        x,
        bins.moment(1, k, 1) / bins.dt,
        bins.moment(1, k, 2) / (2 * bins.dt),
        drift.library.here @ drift.orthonormal,
        diffusion.library.here @ diffusion.orthonormal,
    ]
    point = np.minimum((x - x.min()) / np.ptp(x) * _POINTS, _POINTS - 1).astype(int)
    counts = np.bincount(point, bins.counts, _POINTS)
    means = np.full((len(curves), _POINTS), np.nan)
    for mean, curve in zip(means, curves, strict=True):
        sums = np.bincount(point, bins.counts * curve, _POINTS)
        np.divide(sums, counts, out=mean, where=counts >= _FEWEST_PAIRS)
    return means


def profiles_of(bins: Bins, fit: Fit) -> Array:
    """Return variables x 5 x points: position, binned drift and diffusion, and both as fitted."""
    return np.array([_profile(bins, fit, k) for k in range(bins.width)])


def draw_profile(axes: Any, profile: Array, name: str, trusted: bool) -> None:
    """Draw one variable's drift and diffusion on two matplotlib axes."""
    x, binned_drift, binned_diffusion, drift, diffusion = profile
    label = "Equation" if trusted else "Equation, not trusted"

    def draw(ax: Any, quantity: str, binned: Array, fitted: Array) -> None:
        ax.plot(x, binned, "o", color="0.5", markersize=3, label="Binned, over one step")
        ax.plot(x, fitted, label=label)
        ax.set_xlabel(name, parse_math=False)
        ax.set_ylabel(quantity)

    left, right = axes
    draw(left, "Drift", binned_drift, drift)
    draw(right, "Diffusion", binned_diffusion, diffusion)
    left.legend()


def draw_densities(ax: Any, densities: Array) -> None:
    """Draw the densities of the data and of the equation's run along the foot of an axes."""
    x, *both = densities
    data, run = _FOOT * np.array(both) / np.max(both)
    place = {"transform": ax.get_xaxis_transform(), "zorder": 0}
    ax.fill_between(x, data, step="mid", color="0.88", label="Density of the data", **place)
    ax.step(x, run, where="mid", color="C1", lw=1, label="Density of its run", **place)
    ax.legend(fontsize="small")


def draw_doubts(ax: Any, doubts: Sequence[str]) -> None:
    text = textwrap.fill(" ".join(doubts), _LINE)
    ax.set_title(text, loc="left", fontsize="x-small", color="C3", parse_math=False)
