"""Spells during which a variable stays beyond a threshold."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.backend import Backend
from _fastkm_kernels.cuda.chunks import DeviceChunk
from _fastkm_kernels.protocol import Array
from _fastkm_kernels.spell_codes import CODES, END_HIDDEN, START_HIDDEN
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.engine.chunk import Chunk
from fastkm.engine.reducer import Reducer, Totals
from fastkm.engine.source import Needs
from fastkm.models.chain.pairs import added_counts
from fastkm.stats.results import Result
from fastkm.stats.statistic import EndsLikeGaps, Observable, Signal, Statistic


@dataclass(frozen=True, eq=False, repr=False)
class SpellCounts(Result):
    """The number of spells of each length.

    Attributes
    ----------
    name : str
        The variable's name.
    unit : str
        The variable's unit.
    dt : float
        The time step.
    time_unit : str
        The unit of `dt`.
    lengths, counts : ndarray
        The distinct lengths of the complete spells, in steps and ascending, and their counts.
    cut_lengths, cut_counts : ndarray
        The same for censored spells, which touch a gap or an end and lasted at least this long.
        The counts have three columns: for a hidden end, a hidden start, and both.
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
        """The mean length in steps: the steps spent in spells, over the number of ends seen."""
        without_end, without_start, without_both = self.cut_counts.sum(axis=0)
        ends = self.counts.sum() + without_start
        inside = self.lengths @ self.counts + self.cut_lengths @ self.cut_counts.sum(axis=1)
        # Whether a spell ended with its last step before a gap is not known, so that step is out.
        at_risk = inside - without_end - without_both
        return float(at_risk / ends) if ends else np.nan

    def survival(self, longest: int) -> Array:
        """Return the share of spells that last at least 1, 2, ... steps (Kaplan-Meier).

        Parameters
        ----------
        longest : int
            The greatest length to give. A spell that a gap cuts counts for as long as it was seen.
        """
        longest = checks.whole(longest, "longest", 1, limits.WINDOWS)
        size = longest + 2  # the last entry takes all that are longer
        ended = np.bincount(np.minimum(self.lengths, size - 1), self.counts, size)
        # A spell that is cut after n steps is known not to have ended in its first n - 1.
        seen_through = np.minimum(self.cut_lengths, size - 1) - 1
        lost = np.bincount(seen_through, self.cut_counts[:, 0], size)
        at_risk = (ended + lost)[::-1].cumsum()[::-1]
        return np.cumprod(1 - ended / np.maximum(at_risk, 1))[:longest]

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

    The result is a `SpellCounts`.

    Parameters
    ----------
    variable : int, str or list of them
        The variable, by position or name. A list means the sum of its variables.
    below, above : float, optional
        Give one, or both for a band. The comparison is strict.
    """

    _: KW_ONLY
    below: float | None = None
    above: float | None = None

    _wraps: ClassVar[bool] = False

    def __post_init__(self) -> None:
        above, below = self._limits()
        if above >= below or (self.below is None and self.above is None):
            raise InputError("Spells needs below= or above=. With both, above must be the lower.")

    def _limits(self) -> tuple[float, float]:
        return (
            -np.inf if self.above is None else checks.finite(self.above, "above"),
            np.inf if self.below is None else checks.finite(self.below, "below"),
        )

    def _reducer(self, signal: Signal) -> Reducer:
        return _Spells(signal.variable, *self._limits())


class _SpellEdges(NamedTuple):
    """The spells at the two ends of some rows, which may go on beyond them. A length may be 0."""

    first_length: int
    first_end_hidden: int
    last_length: int
    last_start_hidden: int
    is_one_spell: int


def _code(length: Any, start_hidden: Any, end_hidden: Any) -> Any:
    return CODES * length + START_HIDDEN * start_hidden + END_HIDDEN * end_hidden


@dataclass
class _Spells(EndsLikeGaps):
    """A reducer whose totals are the codes and counts of closed spells, and the open ends."""

    variable: Observable
    above: float
    below: float
    needs = Needs(on_device=True)

    def empty(self) -> Totals:
        edges = _SpellEdges(0, True, 0, True, is_one_spell=False)
        return {"codes": np.empty((2, 0), np.int64), "edges": np.array(edges), "known": 0}

    def of(self, piece: Chunk, backend: Backend) -> Totals:
        values = self.variable.values(piece)[: piece.size]
        codes, first, last, known, is_one_spell = host.count_spells(
            values, self.above, self.below, piece.at == 0, bool(piece.last)
        )
        edges = _SpellEdges(
            first_length=first // CODES,
            first_end_hidden=bool(first & END_HIDDEN),
            last_length=last // CODES,
            last_start_hidden=bool(last & START_HIDDEN),
            is_one_spell=is_one_spell,
        )
        return {"codes": codes, "edges": np.array(edges, np.int64), "known": known}

    def of_device(self, chunk: Chunk, on_device: DeviceChunk) -> Totals:
        (lengths, counts), edges = self.variable.on_device(on_device).spells(self.above, self.below)
        closed = np.array([_code(lengths, False, False), counts])
        sizes, firsts, lasts = edges
        is_one_spell = firsts == sizes
        # Empty totals have the edges of a gap, and a member's ends hide a spell just as a gap does.
        gap = self.empty()
        if on_device.cuts.size:
            first_codes = _code(firsts, True, is_one_spell)[firsts > 0]
            last_codes = _code(lasts, False, True)[(lasts > 0) & ~is_one_spell]
            cut = np.unique(np.append(first_codes, last_codes), return_counts=True)
            return gap | {"codes": added_counts(closed, np.array(cut)), "known": chunk.size}
        ends = _SpellEdges(firsts[0], False, lasts[0], False, is_one_spell[0])
        totals = {"codes": closed, "edges": np.array(ends, np.int64), "known": chunk.size}
        if chunk.at == 0:
            totals = self.merge(gap, totals)
        return self.merge(totals, gap) if chunk.last else totals

    def merge(self, totals: Totals, later: Totals) -> Totals:
        before = _SpellEdges(*totals["edges"].tolist())
        after = _SpellEdges(*later["edges"].tolist())
        tables = [totals["codes"], later["codes"]]
        joint = before.last_length + after.first_length
        if joint and not before.is_one_spell and not after.is_one_spell:
            code = _code(joint, before.last_start_hidden, after.first_end_hidden)
            tables.append(np.array([[code], [1]]))
        # Rows that are all one spell pass the joint one on, as it is still open on their side.
        edges = _SpellEdges(
            first_length=joint if before.is_one_spell else before.first_length,
            first_end_hidden=(after if before.is_one_spell else before).first_end_hidden,
            last_length=joint if after.is_one_spell else after.last_length,
            last_start_hidden=(before if after.is_one_spell else after).last_start_hidden,
            is_one_spell=before.is_one_spell and after.is_one_spell,
        )
        known = totals["known"] + later["known"]
        return {"codes": added_counts(*tables), "edges": np.array(edges, np.int64), "known": known}

    def result(self, totals: Totals) -> SpellCounts:
        codes, counts = totals["codes"]
        lengths, hidden_sides = np.divmod(codes, CODES)
        is_cut = hidden_sides > 0
        cut_lengths, rows = np.unique(lengths[is_cut], return_inverse=True)
        cut_counts = np.zeros((cut_lengths.size, CODES - 1), np.int64)
        cut_counts[rows, hidden_sides[is_cut] - 1] = counts[is_cut]
        return SpellCounts(
            *self.variable.caption,
            lengths=lengths[~is_cut],
            counts=counts[~is_cut],
            cut_lengths=cut_lengths,
            cut_counts=cut_counts,
            known=int(totals["known"]),
        )
