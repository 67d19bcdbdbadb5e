"""A comparison of partitions of the state space, to choose a chain's states."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.checks.coverage import held_out_coverage
from fastkm.analysis.checks.fidelity import compare_autocorrelation
from fastkm.analysis.checks.measured import axes_of
from fastkm.base.diagnostics import announce, withheld
from fastkm.data import binning
from fastkm.data.axis import Axis, shape_of
from fastkm.engine.sources import as_source, joined
from fastkm.models.chain.cautions import COARSE_CELLS
from fastkm.models.chain.counting import DISCONNECTED
from fastkm.models.chain.fit import fit
from fastkm.models.chain.model import MarkovChain
from fastkm.moments.sweep import labels_of, listed_binnings


def _wasserstein(ordered: Array, values: Array, weights: Array) -> float:
    """Compute the Wasserstein distance between a sorted sample and some weighted values."""
    size = ordered.size
    order = np.argsort(values)
    values = values[order]
    # Each value takes a range of the sample's ranks, within which the sample crosses it once.
    ranks = np.append(0, np.cumsum(weights[order])) * (size / weights.sum())
    begins = ranks[:-1]
    ends = ranks[1:]
    crossings = np.clip(np.searchsorted(ordered, values), begins, ends)
    centre = ordered[size // 2]  # sums about it lose fewer digits
    sums = np.append(0, np.cumsum(ordered - centre))
    whole_ranks = np.arange(size + 1.0)

    def excess(rank: Array) -> Array:
        """Integrate the sample less each value, up to a rank."""
        return np.interp(rank, whole_ranks, sums) - rank * (values - centre)

    areas = excess(begins) - 2 * excess(crossings) + excess(ends)
    return float(areas.sum() / size)


def _quiet_fit(data: Any, bins: binning.Bins, variables: Any, estimator: str) -> MarkovChain:
    """Fit without the warnings of too many or too few cells, which a sweep tries on purpose."""
    with withheld() as diagnostics:
        chain = fit(data, bins, variables=variables, estimator=estimator)
    announce(
        diagnostic
        for diagnostic in diagnostics
        if diagnostic.code not in (COARSE_CELLS, DISCONNECTED)
    )
    return chain


def sweep_states(
    data: Any,
    partitions: Iterable[binning.Bins],
    *,
    variables: Any = None,
    estimator: str = "two-step",
    lags: int = 36,
) -> Any:
    """Fit a chain on each partition, and compare it with the data. Returns a DataFrame by label.

    `marginal_distance` is the Wasserstein distance over the standard deviation, which unlike a
    histogram's does not depend on the cells. `autocorrelation_distance` is the largest gap up to
    `lags`. Both are means over the variables. The coverages are those of `held_out_coverage`.

    Parameters
    ----------
    data : data
        An array, a table, a `Series`, `Trajectories` or a run, as for `estimate`.
    partitions : list or dict
        A `bins`, as for `fit`, for each. A dict's keys become the labels.
    variables : int, str or list of them, optional
        Positions or names. By default, all.
    estimator : {"two-step", "one-step"}
        Whether pairs two steps apart count too.
    lags : int
        The longest at which autocorrelations are compared.

    Returns
    -------
    DataFrame
    """
    import pandas as pd

    measured = joined(as_source(data, variables), 0)

    @cache
    def ordered(k: int, circle: Axis | None) -> Array:
        values = measured[np.isfinite(measured[:, k]), k]
        return np.sort(circle.wrap(values) if circle else values)

    def distances(chain: MarkovChain, k: int) -> tuple[float, float]:
        """Return the distances between a variable's marginals, and between its autocorrelations."""
        axis = axes_of(chain)[k]
        # With one bin, so that all partitions of a circle share one sorting.
        circle = Axis(1, axis.lo, axis.hi, circular=True) if axis.circular else None
        values = ordered(k, circle)
        marginal = _wasserstein(values, chain.values[:, k], chain.stationary) / (values.std() or 1)
        return marginal, compare_autocorrelation(chain, data, k, lags=lags).distance

    shapes = []
    records = []
    for bins in listed_binnings(partitions):
        chain = _quiet_fit(data, bins, variables, estimator)
        shape = shape_of(axes_of(chain))
        marginal, memory = np.mean([distances(chain, k) for k in range(len(shape))], axis=0)
        coverage = held_out_coverage(chain, data)
        shapes.append(shape)
        records.append(
            {
                "states": chain.states,
                "transitions": chain.matrix.nnz,
                "rows_dropped": chain.account.rows_in_dropped_states if chain.account else 0,
                "marginal_distance": marginal,
                "autocorrelation_distance": memory,
                "state_coverage": coverage.states,
                "transition_coverage": coverage.transitions,
            }
        )
    return pd.DataFrame(records, pd.Index(labels_of(partitions, shapes), name="partition"))
