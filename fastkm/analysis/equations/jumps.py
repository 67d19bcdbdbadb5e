"""Whether one variable jumps, from the cumulants of its steps."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.equations.clouds import Bins
from fastkm.analysis.equations.discovery import summed
from fastkm.analysis.equations.symptoms import memory
from fastkm.base.errors import InputError

_WELL_FILLED = 100


@dataclass(frozen=True)
class Jumps:
    """Normal jumps at a steady rate, on top of a diffusion.

    Attributes
    ----------
    found : bool
    rate, variance : float
        Jumps in a unit of time, and the variance of their sizes. Both are 0 if none are found.
    diffusion : float
        The mean D2 of the continuous part.
    notes : tuple of str
    """

    found: bool
    rate: float
    variance: float
    diffusion: float
    notes: tuple[str, ...]

    def __str__(self) -> str:
        text = f"Jumps at a rate of {self.rate:.3g}, with a variance of {self.variance:.3g}."
        head = text if self.found else "No jumps were found."
        return " ".join([head, f"The continuous diffusion is {self.diffusion:.3g}.", *self.notes])


def _cumulants(bins: Bins, lag: int, most: int) -> Array:
    """Orders x well-filled bins."""
    full = bins.counts >= _WELL_FILLED
    moments: list[Any] = [1.0, *(bins.moment(lag, 0, n)[full] for n in range(1, most + 1))]
    found = np.zeros((most + 1, full.sum()))
    for n in range(1, most + 1):
        lower = sum(math.comb(n - 1, k - 1) * found[k] * moments[n - k] for k in range(1, n))
        found[n] = moments[n] - lower
    return found


def jumps(
    source: Any,
    *,
    variables: Any = None,
    dt: float | None = None,
    threads: int | None = None,
    progress: bool = False,
    client: Any = None,
) -> Jumps:
    """Tell jumps from diffusion, in one variable.

    With k_n the n-th cumulant of a step per unit of time, corrected for relaxation, the variance
    is k6 / (5 k4), the rate k4 / (3 variance^2), and D = (k2 - rate variance) / 2. Jumps are
    claimed only if k4 exceeds three standard errors and doubles with the lag, as it does not for
    outliers or for a coarsely sampled diffusion.

    Parameters
    ----------
    source : data or Coefficients
        Whatever `estimate` takes, or its result with `lags=[1, 2]` and `order=8`.
    variables : int, str or list of them, optional
        The position or name of the one variable.
    dt : float, optional
        The time step. By default the data's own, or 1.
    threads : int, optional
        By default, one for each usable core.
    progress : bool
        Whether to show a bar, on a terminal or in a notebook.
    client : distributed.Client, optional
        A cluster to spread a run, an ensemble or a dask array over.

    Returns
    -------
    Jumps
    """
    engine = {"threads": threads, "progress": progress, "client": client}
    bins = summed(source, variables, dt, {1: (100, 8)}, **engine)([1, 2])
    if bins.width > 1 or bins.km.order < 8 or 2 not in bins.lags:
        raise InputError("Jumps need the moments of one variable to order 8, at lags 1 and 2.")
    if (full := bins.counts >= _WELL_FILLED).sum() < 5:
        raise InputError(f"Jumps need five bins with {_WELL_FILLED} pairs each. Give more data.")
    counts, each = bins.counts[full], _cumulants(bins, 1, 8)
    kept = 1 + np.polyfit(bins.points[full, 0], each[1], 1, w=np.sqrt(counts))[0]
    plain = np.average(each, 1, counts)
    if kept < 0.3:
        return Jumps(False, 0.0, 0.0, math.nan, ("The sampling is too coarse to tell.",))
    decay = -np.log(kept) * np.arange(9) + 1e-12
    k = (plain * decay / -np.expm1(-decay) / bins.dt).tolist()
    error = np.linalg.norm(counts * (each[4] - plain[4])) / counts.sum()
    notes = [
        "Successive steps are correlated, as by measurement noise, so that is not the true one."
    ]
    notes *= bool(memory(bins).any())
    if plain[4] <= 3 * error:
        return Jumps(False, 0.0, 0.0, k[2] / 2, tuple(notes))
    growth = np.average(_cumulants(bins, 2, 4)[4], weights=counts) / plain[4]
    if not 1.5 < growth < 2.5 or k[6] <= 0:
        cause = "outliers" if growth <= 1.5 else "a varying diffusion and a coarse step"
        notes.append(f"The steps have heavy tails, as from {cause}.")
        return Jumps(False, 0.0, 0.0, k[2] / 2, tuple(notes))
    variance = k[6] / (5 * k[4])
    rate = k[4] / (3 * variance**2)
    if not 1.05 < k[8] * k[4] / k[6] ** 2 < 1.57 or rate * variance > k[2]:
        notes.append("The jumps are few or not normal, so the figures may be off several times.")
    return Jumps(True, rate, variance, max(k[2] - rate * variance, 0) / 2, tuple(notes))
