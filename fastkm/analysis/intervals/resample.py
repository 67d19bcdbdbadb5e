"""One block resample of the measurements: a weight for each row, never a new series.

Joining blocks end to end would invent increments, and inflate the diffusion.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.intervals.block_sums import Draw, Measurements
from fastkm.analysis.intervals.refit import Refitter
from fastkm.data import binning
from fastkm.models.chain.model import MarkovChain
from fastkm.moments.coefficients import Coefficients
from fastkm.moments.request import Request


class Resample:
    """The argument of a bootstrap statistic. Row i of `values` counts `weights[i]` times.

    Parameters
    ----------
    shared : object
        The data, as `bootstrap` holds them.
    draw : object
        The weight of each block; None for the data as they are.
    refitter : object
        What refits the chain.
    """

    def __init__(self, shared: Measurements, draw: Draw | None, refitter: Refitter | None = None):
        self._shared = shared
        self.draw = draw
        self._refitter = refitter
        self._chain: MarkovChain | None = None
        self._weights: Array | None = None

    @property
    def values(self) -> Array:
        """The data, with a missing row between trajectories."""
        return self._shared.values

    @property
    def weights(self) -> Array:
        """The number of times that each row counts."""
        if self._weights is None:
            rows = self._shared.rows
            if self.draw is None:
                self._weights = np.ones(rows)
            else:
                self._weights = np.repeat(self.draw.weights, self.draw.block)[:rows]
        return self._weights

    def of(self, other: Measurements) -> Resample:
        """Apply the same weights to other data with the same rows.

        Parameters
        ----------
        other : object
            The engine's form of those data.
        """
        return Resample(other, self.draw)

    @property
    def chain(self) -> MarkovChain:
        """The bootstrap's chain, refitted on the same cells with the same estimator."""
        if self._refitter is None:
            raise TypeError("Resample.chain needs bootstrap(..., chain=...).")
        if self._chain is None:
            self._chain = self._refitter.refit(self.draw) if self.draw else self._refitter.chain
        return self._chain

    def estimate(
        self,
        bins: binning.Bins,
        *,
        variables: Any = None,
        given: Any = None,
        lags: int | Sequence[int] = 1,
        limit: str = "extrapolate",
        order: int = 2,
        min_count: int = 1,
    ) -> Coefficients:
        """Estimate the coefficients of the resample, as `fastkm.estimate` does.

        A count of bins spans the whole data. The weights and times are those given to `bootstrap`.

        Parameters
        ----------
        bins : int, Axis, edges, or a list of them
            `[20, 30]` gives 20 and 30 bins for two variables. `[0.0, 0.5, 2.0]` gives the edges for
            one. A count spans the finite values, or a fitted model's own axis.
        variables : int, str or list of them, optional
            Positions or names. By default, all.
        given : int, str or list of them, optional
            The variables that are binned, if they are not `variables`.
        lags : int or list of int
            In steps. With several, the coefficients are extrapolated linearly to a lag of zero.
        limit : {"extrapolate", "slope"}
            The intercept of M / tau, or the slope of M. The slope takes white measurement noise out
            of the diffusion, but not out of the drift.
        order : int
            The highest order of moments, mixed ones included.
        min_count : int
            Bins with fewer pairs are NaN.
        """
        request = Request.checked(lags, limit, order, errors=False, min_count=min_count)
        selection, axes = self._shared.chosen(variables, given, bins)
        sums = self._shared.sums(axes, selection, selection.plan(request, axes), self.draw)
        return selection.result(axes, request, sums, "cpu")
