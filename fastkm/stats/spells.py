"""Spells during which a variable stays beyond a threshold."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.engine.protocols import Block, Totals
from fastkm.models.chain.pairs import added_counts
from fastkm.stats.results import Result
from fastkm.stats.statistic import Signal, Statistic, Tracker


@dataclass(frozen=True, eq=False, repr=False)
class SpellCounts(Result):
    """How often spells of each length came.

    Attributes
    ----------
    name : str
        Of the variable.
    unit : str
        Of the variable.
    dt : float
        The time step.
    time_unit : str
        That of `dt`.
    lengths, counts : ndarray
        Of the spells seen from start to end. Lengths are in steps, distinct and rising.
    cut_lengths, cut_counts : ndarray
        Of those that touch a gap or an end, which lasted at least so long. The counts have three
        columns: for spells whose end was hidden, whose start was, and both.
    known : int
        The steps that have a value.
    """

    lengths: Array
    counts: Array
    cut_lengths: Array
    cut_counts: Array
    known: int

    _scale = "log"

    @property
    def mean(self) -> float:
        """The mean length in steps: the steps inside, over the number of ends that were seen."""
        ends = self.counts.sum() + self.cut_counts[:, 1].sum()
        inside = self.lengths @ self.counts + self.cut_lengths @ self.cut_counts.sum(axis=1)
        return float((inside - self.cut_counts[:, [0, 2]].sum()) / ends) if ends else np.nan

    def survival(self, longest: int) -> Array:
        """The share of spells that last at least 1, 2, ... steps (Kaplan and Meier, 1958).

        Parameters
        ----------
        longest : int
            The last length. A gap hides a spell's end, not the spell.
        """
        size = checks.whole(longest, "longest", 1) + 2
        stopped = np.bincount(np.minimum(self.lengths, size - 1), self.counts, size)
        lost = np.bincount(np.minimum(self.cut_lengths, size - 1) - 1, self.cut_counts[:, 0], size)
        at_risk = (stopped + lost)[::-1].cumsum()[::-1]
        return np.cumprod(1 - stopped / np.maximum(at_risk, 1))[: size - 2]

    def _columns(self) -> dict[str, Array]:
        return {
            f"length ({self.time_unit})": self.lengths * self.dt,
            "spells at least as long": self.counts[::-1].cumsum()[::-1],
            "spells": self.counts,
            "steps": self.lengths,
        }


@dataclass(frozen=True)
class Spells(Statistic):
    """The lengths of the spells during which a variable stays below or above a threshold.

    Its result is a `SpellCounts`.

    Parameters
    ----------
    variable : int, str or list of them
        A list means their sum.
    below, above : float, optional
        Give one, or both for a band. The comparison is strict.
    """

    _: KW_ONLY
    below: float | None = None
    above: float | None = None

    def __post_init__(self) -> None:
        above, below = self._limits()
        if above >= below or (self.below is None and self.above is None):
            raise InputError("Spells needs below= or above=. With both, above must be the lower.")

    def _limits(self) -> tuple[float, float]:
        return (
            -np.inf if self.above is None else checks.finite(self.above, "above"),
            np.inf if self.below is None else checks.finite(self.below, "below"),
        )

    def tracker(self, signal: Signal) -> Tracker:
        return _Spells(*self._limits())


@dataclass
class _Spells(Tracker):
    """A spell's code is 4 x its length, + 2 if its start is hidden, + 1 if its end is.

    `edges` describes the spells that may go on beyond some rows: the first one's length and
    whether its end is hidden, the last one's and whether its start is, and whether the two are one.
    """

    above: float
    below: float

    def empty(self) -> Totals:
        return {"codes": np.empty((2, 0), np.int64), "edges": np.array([0, 1, 0, 1, 0]), "known": 0}

    def of(self, x: Array, piece: Block) -> Totals:
        from _fastkm_kernels.cpu.statistics import GAP, INSIDE, stretches

        lengths, kinds = stretches(x[: piece.size], self.above, self.below)
        known, opens, closes = (
            piece.size - int(lengths[kinds == GAP].sum()),
            not piece.at,
            piece.last,
        )
        lengths = np.concatenate([np.zeros(int(opens), int), lengths, np.zeros(int(closes), int)])
        kinds = np.concatenate([np.full(int(opens), GAP), kinds, np.full(int(closes), GAP)])
        inside, hidden = kinds == INSIDE, kinds == GAP
        closed = np.flatnonzero(inside[1:-1]) + 1
        codes = 4 * lengths[closed] + 2 * hidden[closed - 1] + hidden[closed + 1]
        edges = [lengths[0], 0, lengths[0], 0, 1]
        if kinds.size > 1 or not inside[0]:
            head, tail = int(inside[0]), int(inside[-1])
            edges = [lengths[0] * head, hidden[head], lengths[-1] * tail, hidden[-1 - tail], 0]
        counted = np.array(np.unique(codes, return_counts=True), np.int64)
        return {"codes": counted, "edges": np.array(edges, np.int64), "known": known}

    def merge(self, totals: Totals, later: Totals) -> Totals:
        (head, end, tail, start, one), after = totals["edges"].tolist(), later["edges"].tolist()
        joint, codes = tail + after[0], added_counts(totals["codes"], later["codes"])
        if joint and not (one or after[4]):
            codes = added_counts(codes, np.array([[4 * joint + 2 * start + after[1]], [1]]))
        first = [joint, after[1]] if one else [head, end]
        last = [joint, start] if after[4] else after[2:4]
        edges = np.array([*first, *last, one and after[4]], np.int64)
        return {"codes": codes, "edges": edges, "known": totals["known"] + later["known"]}

    def result(self, totals: Totals, labels: tuple[str, str, float, str]) -> SpellCounts:
        (lengths, kinds), counts = np.divmod(totals["codes"][0], 4), totals["codes"][1]
        cut = kinds > 0
        cut_lengths, row = np.unique(lengths[cut], return_inverse=True)
        cut_counts = np.zeros((cut_lengths.size, 3), np.int64)
        cut_counts[row, kinds[cut] - 1] = counts[cut]
        known = int(totals["known"])
        return SpellCounts(*labels, lengths[~cut], counts[~cut], cut_lengths, cut_counts, known)
