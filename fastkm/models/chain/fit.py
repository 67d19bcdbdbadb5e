"""From measured series to a Markov chain."""

from dataclasses import replace
from typing import Any

import numpy as np

from fastkm.base import checks, limits
from fastkm.base.diagnostics import warn
from fastkm.base.keywords import naming_keywords
from fastkm.data import binning
from fastkm.engine.executor import Executor
from fastkm.engine.sources import as_source
from fastkm.models.chain.account import FitAccount
from fastkm.models.chain.cautions import warn_if_coarse, warn_if_unlike
from fastkm.models.chain.counting import count_steps
from fastkm.models.chain.likelihood import Estimate, Likelihood, objective
from fastkm.models.chain.model import MarkovChain, fitted_chain
from fastkm.models.chain.states import state_means

ESTIMATORS = ("two-step", "one-step")
_TOLERANCE = 1e-8
"""The two-step fit ends when no probability moves by more."""


def _estimate(estimator: str, one: Any, two: Any) -> Estimate:
    """The probability of each transition in `one`."""
    counts = one.data.astype(np.float64)
    if estimator == "one-step":
        departures = np.repeat(one.sum(axis=1), np.diff(one.indptr))
        return Estimate(counts / departures, iterations=0, converged=True)
    estimate = Likelihood(one, two).minimise(counts, two.data.astype(np.float64), _TOLERANCE)
    if not estimate.converged:
        warn(
            "fit-not-converged",
            f"The two-step fit was still moving after {estimate.iterations:,} iterations.",
        )
    return estimate


@naming_keywords
def fit(
    data: Any,
    bins: binning.Bins,
    *,
    variables: Any = None,
    dt: float | None = None,
    lag: int = 1,
    estimator: str = "two-step",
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
    bins : int, Axis, edges, or a list of them
        One count for all variables, or an entry for each. A count spans the finite values, or a
        fitted model's own axis. A flat list that holds a float is one variable's edges.
    variables : int, str or list of them, optional
        Positions or names. By default, all.
    dt : float, optional
        The time step. By default the data's own, or 1.
    lag : int
        The rows in one step of the chain, whose `dt` grows with it. Every row starts a pair.
    estimator : {"two-step", "one-step"}
        Whether pairs two steps apart count too.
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
    lag = checks.whole(lag, "lag", 1, limits.LAG // 2)  # a two-step pair reaches twice as far
    counted = count_steps(source, bins, Executor("cpu", threads, progress), lag)
    values = counted.centres
    if state_values == "mean":
        values = state_means(source, counted.axes, counted.cells, values)

    one, two = counted.one, counted.two
    estimate = _estimate(estimator, one, two)
    matrix = type(one)((estimate.probabilities, one.indices, one.indptr), shape=one.shape)
    account = FitAccount(
        estimator=estimator,
        state_values=state_values,
        objective=objective(matrix, one, two),
        iterations=estimate.iterations,
        converged=estimate.converged,
        **counted.account,
    )
    labels = replace(source.labels, dt=source.labels.dt * lag)
    chain = fitted_chain(matrix, values, labels, counted.axes, (one, two), account, lag=lag)
    warn_if_unlike(chain, counted.observations)
    warn_if_coarse(chain, source)
    return chain
