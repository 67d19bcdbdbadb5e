"""Warnings that a fitted chain does not behave like its data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import KERNEL_ROWS, Array
from fastkm.base.diagnostics import Severity, in_per_cent, warn
from fastkm.data.axis import Axis, wrap_change
from fastkm.engine.executor import Executor
from fastkm.engine.source import Source
from fastkm.models.chain.counting import Counted
from fastkm.models.chain.model import MarkovChain
from fastkm.models.chain.structure import distribution_near, entry_rows

_FEWEST_ROWS = 200
"""The fewest rows for which the stationary distribution is compared with the data's."""
_SOLVED_TRANSITIONS = 2**18
"""The most transitions for which a warning is worth solving for the stationary distribution."""
_TRIAL_STEPS = 100
"""The steps by which the data's distribution is propagated instead, in a larger chain."""
COARSE_CELLS = "coarse-cells"
_MOST_GAP = 0.1
"""The largest Kolmogorov distance between a variable's distributions in the chain and the data."""

_CHUNK_ROWS = 2**20
_FEWEST_PAIRS = 1000
"""The fewest one-step pairs for which an inflated diffusion gives a warning."""
_MOST_WIDENING = 1.5
"""The largest ratio of the chain's diffusion to the data's that gives no warning."""


def _long_run_distribution(chain: MarkovChain, measured: Array) -> Array:
    if chain.matrix.nnz <= _SOLVED_TRANSITIONS:
        return distribution_near(chain.matrix, measured)
    # A few steps move the data's distribution less far than the stationary one lies from it, so
    # this errs towards no warning.
    distribution = measured
    transposed = chain.matrix.T.tocsr()
    for _ in range(_TRIAL_STEPS):
        distribution = transposed @ distribution
    return distribution


def warn_if_unlike(chain: MarkovChain, observations: Array) -> None:
    """Warn if a long run would not visit some variable's values as often as the data did."""
    if observations.sum() < _FEWEST_ROWS:
        return
    measured = observations / observations.sum()
    distribution = _long_run_distribution(chain, measured)
    for name, values in zip(chain.names, chain.values.T, strict=True):
        _, level = np.unique(values, return_inverse=True)
        gap = np.abs(np.cumsum(np.bincount(level, distribution - measured))).max()
        if gap > _MOST_GAP:
            warn(
                "chain-unlike-data",
                f"The chain's long runs are unlike the data: the mean of {name!r} is "
                f"{distribution @ values:.4g} for a measured {measured @ values:.4g}, and the "
                f"distributions differ by {in_per_cent(gap)}. The record is broken up by gaps, has "
                "a trend, or is too short.",
                Severity.MAJOR,
            )
            return


def _mean_square_steps(source: Source, axes: Sequence[Axis], lag: int) -> Array:
    """Return each variable's mean square increment, over the pairs that start within the axes."""
    # A circular variable counts wherever it lies.
    limits = np.array([(-np.inf, np.inf) if x.circular else (x.lo, x.hi) for x in axes], float)
    periods = tuple(float(axis.period) for axis in axes)
    totals = np.zeros((len(axes), KERNEL_ROWS))
    pairs = 0
    for chunk in Executor().chunks(source, lag, _CHUNK_ROWS):
        samples = chunk.rows.host(0, len(chunk.rows)).reshape(-1)
        pairs += host.add_square_steps(
            samples, chunk.size, lag, chunk.rows.cuts, limits, periods, totals
        )
    return totals.sum(axis=1) / max(pairs, 1)


def inflation(
    matrix: Any, values: Array, counted: Counted, source: Source, lag: int
) -> tuple[float, ...]:
    """Return each variable's mean squared increment under the matrix, divided by the data's."""
    starts = entry_rows(matrix.indptr)
    shares = matrix.data * counted.one.sum(axis=1)[starts] / counted.one.sum()
    periods = [axis.period for axis in counted.axes]
    fitted = [
        shares @ wrap_change(x[matrix.indices] - x[starts], period) ** 2
        for x, period in zip(values.T, periods, strict=True)
    ]
    measured = _mean_square_steps(source, counted.axes, lag)
    ratios = np.divide(fitted, measured, out=np.ones(measured.size), where=measured > 0)
    return tuple(ratios.tolist())


def warn_if_coarse(chain: MarkovChain) -> None:
    """Warn if the cells are so wide that the chain's diffusion is inflated.

    A chain moves by whole cells, which widens increments that are much smaller. Circular variables
    give no warning, because a few wide sectors are what is wanted of a direction.
    """
    account = chain.account
    assert account is not None
    for name, axis, ratio in zip(chain.names, chain.axes or (), account.inflation, strict=True):
        if ratio > _MOST_WIDENING and account.one_step_pairs >= _FEWEST_PAIRS and not axis.circular:
            warn(
                COARSE_CELLS,
                f"The steps of {name!r} are small beside its cells, so the chain's diffusion is "
                f"about {ratio:.2g} times the data's, and its drift is off too. Use more bins, or "
                "a longer lag=.",
            )
