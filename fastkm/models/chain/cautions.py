"""Warnings that a fitted chain does not behave like its data."""

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.diagnostics import Severity, warn
from fastkm.engine.executor import Executor
from fastkm.engine.source import Source
from fastkm.models.chain.model import MarkovChain
from fastkm.models.chain.structure import entry_rows, law_near

_FEWEST_ROWS = 200
"""With fewer, the chain's law is not compared with the data's."""
_SOLVED_TRANSITIONS = 2**18
"""For a larger chain, a warning is not worth the time that solving for the law takes."""
_TRIAL_STEPS = 100
"""How far the data's law is moved forward instead."""
COARSE_CELLS = "coarse-cells"
_MOST_GAP = 0.1
"""Between the cumulative distributions of a variable in the chain and in the data."""

_PROBED_ROWS = 2**15
"""The data's steps are measured in this many first rows, which saves a second pass."""
_FEWEST_PAIRS = 1000
"""With fewer among those rows, the steps are not compared."""
_MOST_WIDENING = 1.5
"""Of the chain's diffusion over the data's."""
_NEARLY_ZERO = 1e-300
"""The divisor for a variable that never moves."""


def _long_run_law(chain: MarkovChain, measured: Array) -> Array:
    if chain.matrix.nnz <= _SOLVED_TRANSITIONS:
        return law_near(chain.matrix, measured)
    # The data's law moves no further in some steps than it would in all.
    law = measured
    transposed = chain.matrix.T.tocsr()
    for _ in range(_TRIAL_STEPS):
        law = transposed @ law
    return law


def warn_if_unlike(chain: MarkovChain, observations: Array) -> None:
    """Warn if a long run would not visit some variable's values as often as the data did."""
    if observations.sum() < _FEWEST_ROWS:
        return
    measured = observations / observations.sum()
    law = _long_run_law(chain, measured)
    for name, values in zip(chain.names, chain.values.T, strict=True):
        _, level = np.unique(values, return_inverse=True)
        gap = np.abs(np.cumsum(np.bincount(level, law - measured))).max()
        if gap > _MOST_GAP:
            warn(
                "chain-unlike-data",
                f"The chain's long runs are unlike the data: the mean of {name!r} is "
                f"{law @ values:.4g} for a measured {measured @ values:.4g}, and the distributions "
                f"differ by {gap:.0%}. The record is in short pieces, has a trend, or is too "
                "short.",
                Severity.MAJOR,
            )
            return


def _fitted_over_counted(chain: MarkovChain) -> Array:
    """For each variable, the squared steps under the matrix over those that were counted.

    This is 1 for a one-step fit. A two-step fit shifts it.
    """
    counts = chain.counts
    starts = entry_rows(counts.indptr)
    squares = (chain.values[counts.indices] - chain.values[starts]) ** 2
    expected_counts = chain.matrix.data * counts.sum(axis=1)[starts]
    return (expected_counts @ squares) / np.maximum(counts.data @ squares, _NEARLY_ZERO)


def _squared_steps(values: Array, starts: Array, lag: int) -> float:
    return np.sum((values[starts + lag] - values[starts]) ** 2)


def warn_if_coarse(chain: MarkovChain, source: Source) -> None:
    """A chain moves by whole cells, which widens steps that are much smaller. Directions are left
    alone, as a few sectors are what is wanted of them."""
    lag = chain.lag
    shifts = _fitted_over_counted(chain)
    rows = next(Executor().blocks(source, lag, block_rows=_PROBED_ROWS)).rows
    values = rows.host(0, len(rows)).astype(np.float64)
    member = np.searchsorted(rows.cuts, np.arange(len(rows)), "right")
    in_one_member = member[lag:] == member[:-lag]
    for k, axis in enumerate(chain.axes or ()):
        bins = axis.index(values[:, k])
        starts = np.flatnonzero((bins[lag:] >= 0) & (bins[:-lag] >= 0) & in_one_member)
        measured = _squared_steps(values[:, k], starts, lag)
        fitted = _squared_steps(axis.centres[bins], starts, lag) * shifts[k]
        is_compared = starts.size >= _FEWEST_PAIRS and not axis.circular
        if is_compared and fitted > _MOST_WIDENING * measured:
            warn(
                COARSE_CELLS,
                f"The steps of {chain.names[k]!r} are small beside its cells, so the chain's "
                f"diffusion is about {fitted / measured:.2g} times the data's, and its drift is "
                "off too. Use more bins, or a longer lag=.",
            )
