"""Fitting a Markov chain to measured series."""

from dataclasses import replace
from typing import Any

import numpy as np

from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.base.keywords import naming_keywords
from fastkm.data import binning
from fastkm.data.axis import Axis
from fastkm.engine.backends import thread_count
from fastkm.engine.executor import Executor
from fastkm.engine.source import Source
from fastkm.engine.sources import as_source, whole_axes
from fastkm.models.chain.account import REVERSIBLE, FitAccount
from fastkm.models.chain.cautions import inflation, warn_if_coarse, warn_if_unlike
from fastkm.models.chain.counting import count_steps
from fastkm.models.chain.likelihood import Likelihood, MatrixEstimate, objective
from fastkm.models.chain.model import LABELS, MarkovChain, fitted_chain
from fastkm.models.chain.potentials import reversible_matrix
from fastkm.models.chain.states import state_means

ESTIMATORS = ("two-step", "one-step")
_CHECKED_ROWS = 2**20
_TOLERANCE = 1e-8
"""The largest change of any probability at which the two-step fit has converged."""
_SIMPLER = 'Use fewer bins, or estimator="one-step".'


def _estimate(estimator: str, one: Any, two: Any, threads: int) -> MatrixEstimate:
    """Estimate the probability of each transition that has a count in `one`."""
    counts = one.data.astype(np.float64)
    if estimator == "one-step":
        departures = np.repeat(one.sum(axis=1), np.diff(one.indptr))
        return MatrixEstimate(counts / departures, iterations=0, converged=True)
    likelihood = Likelihood(one, two, threads)
    if likelihood.path_count > limits.TWO_STEP_PATHS:
        raise InputError(
            f"The two-step fit would weigh {likelihood.path_count:.1e} paths in each of "
            f"its iterations, and at most {limits.TWO_STEP_PATHS:.0e} are. The data jump across "
            f"too many bins in a step. {_SIMPLER}"
        )
    estimate = likelihood.minimise(counts, two.data.astype(np.float64), _TOLERANCE)
    if not estimate.converged:
        raise InputError(
            f"The two-step fit was still moving after {estimate.iterations:,} iterations. "
            f"{_SIMPLER}"
        )
    return estimate


def _bins_of_labels(source: Source, executor: Executor) -> list[Axis]:
    """Return axes with one bin for each whole number, for data that are states already."""
    for chunk in executor.chunks(source, chunk_rows=_CHECKED_ROWS):
        values = chunk.rows.host(0, chunk.size)
        if (fractions := values[np.isfinite(values) & (values != np.rint(values))]).size:
            raise InputError(
                f"Without bins the data must be whole numbers of states, but they hold "
                f"{fractions[0]:g}. Give bins, such as fit(data, 30)."
            )
    whole = map(whole_axes(source, executor, allow_constant=True), range(len(source.axes)))
    ends = [(round(axis.lo), round(axis.hi)) for axis in whole]
    if any(hi - lo >= limits.AXIS_BINS for lo, hi in ends):
        raise InputError(
            f"The states span over {limits.AXIS_BINS:,} numbers. Number them from 0, as "
            "np.unique(states, return_inverse=True) does."
        )
    return [Axis(hi - lo + 1, lo - 0.5, hi + 0.5) for lo, hi in ends]


@naming_keywords
def fit(
    data: Any,
    bins: binning.Bins | None = None,
    *,
    variables: Any = None,
    dt: float | None = None,
    lag: int = 1,
    estimator: str = "two-step",
    reversible: bool = False,
    state_values: str = "centre",
    threads: int | None = None,
    progress: bool = False,
) -> MarkovChain:
    """Fit a chain whose states are the visited cells of a grid, in C order.

    Only the strongly connected set with the most observations is kept; `chain.account` says
    what that dropped. With C1 and C2 the counts of pairs one and two steps apart, "one-step" is
    C1 normalised, and "two-step" minimises -sum C1 log P - sum C2 log (P P) over the transitions
    seen at one step. A state's value is its cell's "centre", or the "mean" of its samples.

    Parameters
    ----------
    data : data
        An array, a table, a `Series`, `Trajectories` or a run, as for `estimate`.
    bins : int, Axis, edges, or a list of them, optional
        One count for all variables, or an entry for each. A count spans the finite values, or a
        fitted model's own axis. `[20, 30]` gives 20 and 30 bins for two variables, and
        `[0.0, 0.5, 2.0]` gives the edges for one. Without bins, the data must be whole numbers.
        Each is then a state, and the chain's `values` are those numbers.
    variables : int, str or list of them, optional
        Positions or names. By default, all.
    dt : float, optional
        The time step. By default the data's own, or 1.
    lag : int
        The rows in one step of the chain, whose `dt` grows with it. Every row starts a pair.
    estimator : {"two-step", "one-step"}
        Whether pairs two steps apart count too.
    reversible : bool
        Whether to fit, in place of either estimator, the maximum-likelihood matrix with detailed
        balance. It uses the pairs one step apart.
    state_values : {"centre", "mean"}
        What a state stands for: its cell's centre, or the mean of the data in it.
    threads : int, optional
        By default, one for each usable core.
    progress : bool
        Whether to show a bar, on a terminal or in a notebook.

    Returns
    -------
    MarkovChain

    Examples
    --------
    >>> chain = fit([0, 0, 1, 0, 0, 1, 0], 2, estimator="one-step")
    >>> chain.matrix.toarray().tolist()
    [[0.5, 0.5], [1.0, 0.0]]
    """
    checks.one_of(estimator, "estimator", ESTIMATORS)
    checks.one_of(state_values, "state_values", ("centre", "mean"))
    source = as_source(data, variables, dt)
    lag = checks.whole(lag, "lag", 1, limits.LAG // 2)  # a two-step pair spans twice the lag
    threads = thread_count(threads)
    executor = Executor("cpu", threads, progress)
    if bins is None:
        bins, state_values = _bins_of_labels(source, executor), LABELS
    counted = count_steps(source, bins, executor, lag)
    values = counted.centres
    if state_values == "mean":
        values = state_means(source, counted.axes, counted.cells, values)

    one, two = counted.one, counted.two
    if reversible:
        estimator = REVERSIBLE
        matrix = reversible_matrix(one)
        estimate = MatrixEstimate(matrix.data, iterations=0, converged=True)
    else:
        estimate = _estimate(estimator, one, two, threads)
        matrix = type(one)((estimate.probabilities, one.indices, one.indptr), shape=one.shape)
    account = FitAccount(
        estimator=estimator,
        state_values=state_values,
        objective=objective(matrix, one, two, threads),
        iterations=estimate.iterations,
        converged=estimate.converged,
        inflation=inflation(matrix, values, counted, source, lag),
        **counted.account,
    )
    labels = replace(source.labels, dt=source.labels.dt * lag)
    chain = fitted_chain(matrix, values, labels, counted.axes, (one, two), account, lag=lag)
    warn_if_unlike(chain, counted.observations)
    warn_if_coarse(chain)
    return chain
