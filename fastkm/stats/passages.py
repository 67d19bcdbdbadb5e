"""First-passage times of a variable from one value to another."""

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.backend import Backend
from _fastkm_kernels.cuda.chunks import DeviceChunk
from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.diagnostics import Severity, warn
from fastkm.base.errors import InputError
from fastkm.data.axis import wrap_change
from fastkm.engine.chunk import Chunk
from fastkm.engine.reducer import Reducer, Totals
from fastkm.engine.source import Needs
from fastkm.models.chain.pairs import added_counts
from fastkm.stats.results import Result
from fastkm.stats.statistic import EndsLikeGaps, Observable, Signal, Statistic

_CODES = 2
"""The factor in a passage's code, which is _CODES * steps, plus 1 if the passage was cut."""
_FEWEST_FOLLOWED = 10
"""The fewest passages under way at which the Kaplan-Meier curve is trusted."""
_MOST_UNFOLLOWED = 0.25
"""The largest share of passages that may outlast the trusted curve, for a mean to be given."""


@dataclass(frozen=True, eq=False, repr=False)
class PassageCounts(Result):
    """The number of passages of each length.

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
        The distinct lengths of the passages that arrived, in steps and ascending, and their counts.
    cut_lengths, cut_counts : ndarray
        The same for passages that a gap or an end cut (right-censored). They took longer than this.
    """

    lengths: Array
    counts: Array
    cut_lengths: Array
    cut_counts: Array

    _scale = "log"

    @property
    def mean(self) -> float:
        """The mean first-passage time in steps, allowing for the passages that were cut.

        It is the area under the Kaplan-Meier survival curve. Beyond the longest passage that was
        seen, passages are assumed to arrive at the rate of the longer half. It is NaN if none
        arrived, or if too few could be followed to their end.
        """
        return self._mean_and_error()[0]

    @property
    def error(self) -> float:
        """The standard error of `mean`, by Greenwood's formula."""
        return self._mean_and_error()[1]

    def _curve(self) -> tuple[Array, Array]:
        """Return the number at risk and the Kaplan-Meier survival at each of `lengths`."""
        lengths = np.append(self.lengths, self.cut_lengths)
        counts = np.append(self.counts, self.cut_counts)
        order = np.argsort(lengths, kind="stable")
        at_least = counts[order][::-1].cumsum()[::-1]
        under_way = at_least[np.searchsorted(lengths[order], self.lengths)]
        return under_way, np.cumprod(1 - self.counts / under_way)

    def _is_extrapolated(self) -> bool:
        """Tell whether so many passages were cut that the mean would rest on its assumed tail."""
        if not 0 < self.counts.sum() < self.cut_counts.sum():
            return False
        under_way, surviving = self._curve()
        return bool(surviving[under_way >= _FEWEST_FOLLOWED].min(initial=1) > _MOST_UNFOLLOWED)

    def _mean_and_error(self) -> tuple[float, float]:
        if not self.counts.size or self._is_extrapolated():
            return np.nan, np.nan
        lengths = np.append(self.lengths, self.cut_lengths)
        counts = np.append(self.counts, self.cut_counts)
        under_way, surviving = self._curve()

        middle = np.searchsorted(self.counts.cumsum(), self.counts.sum() / 2)
        halfway = self.lengths[middle - 1] if middle else 0
        late_arrivals = self.counts[middle:].sum()
        still_to_go = np.maximum(lengths - halfway, 0) @ counts / late_arrivals
        tail = surviving[-1] * still_to_go

        areas = surviving * np.diff(self.lengths, append=lengths.max())
        beyond = areas[::-1].cumsum()[::-1] + tail
        left = np.maximum(under_way - self.counts, 1)
        variance = np.sum(beyond**2 * self.counts / under_way / left) + tail**2 / late_arrivals
        error = np.sqrt(variance) if self.counts.sum() > 1 else np.nan
        return float(self.lengths[0] + beyond[0]), float(error)

    def _columns(self) -> dict[str, Array]:
        return {
            f"length ({self.time_unit})": self.lengths * self.dt,
            "passages at least as long": self.counts[::-1].cumsum()[::-1],
            "passages": self.counts,
            "steps": self.lengths,
        }

    def __repr__(self) -> str:
        in_time = f", which is {self.mean * self.dt:.4g} {self.time_unit}"
        return (
            f"<PassageCounts of {self.name!r}: {self.counts.sum():,} arrived and "
            f"{self.cut_counts.sum():,} cut, mean = {self.mean:.4g} ± {self.error:.2g} steps"
            f"{in_time if self.time_unit != 'step' else ''}>"
        )


@dataclass(frozen=True)
class Passages(Statistic):
    """First-passage times from one value to another. The result is a `PassageCounts`.

    A passage runs from the first row at or beyond `start` to the next at or beyond `target`. Then
    the next one may begin. Beyond means on the side away from the other value. A circular variable
    is at a value when a step passes it, either way round.

    Parameters
    ----------
    variable : int, str or list of them
        The variable, by position or name. A list means the sum of its variables.
    start : float
        Where a passage begins.
    target : float
        Where it ends. A brief visit between two rows is missed, so fine steps are best.
    """

    _: KW_ONLY
    start: float
    target: float

    def __post_init__(self) -> None:
        if checks.finite(self.start, "start") == checks.finite(self.target, "target"):
            raise InputError("start and target must differ.")

    def _reducer(self, signal: Signal) -> Reducer:
        return _Passages(signal.variable, float(self.start), float(self.target))


class _PassageEdges(NamedTuple):
    """The open ends of a range of rows, which merging joins to those of its neighbours.

    A stop is a row at the target, a gap or the end of a member. Rows are counted from 1, so that 0
    can mean none.
    """

    size: int
    first_stop: int
    first_is_cut: int
    start_before_it: int
    """The first row at the start, before the first stop."""
    open_start: int
    """The first row at the start, after the last stop."""


def _codes(starts: Array, stops: Array, is_cut: Array | int) -> Array:
    """Return the distinct codes and their counts. A cut passage was last seen before its stop."""
    codes = _CODES * (stops - starts - is_cut) + is_cut
    return np.array(np.unique(codes, return_counts=True), np.int64)


class _Passages(EndsLikeGaps):
    """A reducer whose totals are the codes and counts of closed passages, and the open ends."""

    def __init__(self, variable: Observable, start: float, target: float) -> None:
        self.variable = variable
        self.start = start
        self.target = target
        self.needs = Needs(overlap=1 if variable.circle else 0, on_device=True)

    def empty(self) -> Totals:
        return {
            "codes": np.empty((2, 0), np.int64),
            "edges": np.zeros(len(_PassageEdges._fields), int),
        }

    def _at_start_and_target(self, values: Array, size: int) -> tuple[Array, Array]:
        """Return masks of the rows that are at the start, and of those at the target."""
        if not self.variable.circle:
            inside = values[:size]
            if self.start < self.target:
                return inside <= self.start, inside >= self.target
            return inside >= self.start, inside <= self.target
        period = self.variable.circle.period
        known = np.append(np.where(np.isfinite(values), values, np.nan), np.nan)[: size + 1]
        steps = wrap_change(np.diff(known), period)

        def passes(value: float) -> Array:
            ahead = wrap_change(value - known[:-1], period)
            return ahead * (steps - ahead) >= 0

        return passes(self.start), passes(self.target)

    def of(self, piece: Chunk, backend: Backend) -> Totals:
        values = self.variable.values(piece)
        at_start, at_target = self._at_start_and_target(values, piece.size)
        is_gap = ~np.isfinite(values[: piece.size])
        is_stop = at_target | is_gap
        at_start &= ~is_stop
        # Only the first of each run of starts or of stops can begin or end a passage.
        kinds = at_start.view(np.int8) - is_stop.view(np.int8)
        rows = np.flatnonzero(np.diff(kinds, prepend=np.int8(0)).astype(bool) & (kinds != 0))
        stops = is_stop[rows]
        cuts = is_gap[rows]
        if piece.last:
            rows = np.append(rows, piece.size)
            stops = np.append(stops, True)
            cuts = np.append(cuts, True)
        turns = np.diff(stops, prepend=~stops[:1])
        rows = rows[turns] + 1
        stops = stops[turns]
        cuts = cuts[turns].astype(np.int64)

        ends = np.flatnonzero(stops)
        first_start = int(rows[0]) if rows.size and not stops[0] else 0
        open_start = int(rows[-1]) if rows.size and not stops[-1] else 0
        first_stop, first_is_cut = (rows[ends[0]], cuts[ends[0]]) if ends.size else (0, 0)
        edges = _PassageEdges(piece.size, first_stop, first_is_cut, first_start, open_start)
        closed = ends[1:]
        return {
            "codes": _codes(rows[closed - 1], rows[closed], cuts[closed]),
            "edges": np.array(edges),
        }

    def _end(self) -> Totals:
        """Return the totals of one row that marks the end of a member."""
        return self.empty() | {"edges": np.array(_PassageEdges(1, 1, 1, 0, 0))}

    def of_device(self, chunk: Chunk, on_device: DeviceChunk) -> Totals:
        period = self.variable.circle.period if self.variable.circle else 0
        signal = self.variable.on_device(on_device)
        (lengths, counts), edges = signal.passages(self.start, self.target, period)
        closed = np.array([_CODES * lengths, counts])
        sizes, first_stops, first_starts, open_starts = edges
        if on_device.cuts.size:
            arrived = (first_starts > 0) & (first_stops > 0)
            firsts = _codes(first_starts[arrived], first_stops[arrived], is_cut=0)
            is_open = open_starts > 0
            lasts = _codes(open_starts[is_open], sizes[is_open] + 1, is_cut=1)
            return self._end() | {"codes": added_counts(closed, firsts, lasts)}
        ends = _PassageEdges(chunk.size, first_stops[0], 0, first_starts[0], open_starts[0])
        totals = {"codes": closed, "edges": np.array(ends)}
        return self.merge(totals, self._end()) if chunk.last else totals

    def merge(self, totals: Totals, later: Totals) -> Totals:
        before = _PassageEdges(*totals["edges"].tolist())
        after = _PassageEdges(*later["edges"].tolist())
        codes = added_counts(totals["codes"], later["codes"])

        def moved(row: int) -> int:
            return row and before.size + row

        begun = before.open_start or moved(after.start_before_it)
        stop = moved(after.first_stop)
        if before.first_stop and begun and stop:
            joint = _codes(np.array([begun]), np.array([stop]), np.array([after.first_is_cut]))
            codes = added_counts(codes, joint)
        edges = _PassageEdges(
            size=before.size + after.size,
            first_stop=before.first_stop or stop,
            first_is_cut=(before if before.first_stop else after).first_is_cut,
            start_before_it=before.start_before_it if before.first_stop else begun,
            open_start=moved(after.open_start) if stop else begun,
        )
        return {"codes": codes, "edges": np.array(edges)}

    def result(self, totals: Totals) -> PassageCounts:
        # A stop before the first row closes the first passage too.
        codes, counts = self.merge(self._end(), totals)["codes"]
        lengths, is_cut = np.divmod(codes, _CODES)
        cut = is_cut.astype(bool)
        passages = PassageCounts(
            *self.variable.caption, lengths[~cut], counts[~cut], lengths[cut], counts[cut]
        )
        if passages._is_extrapolated():
            warn(
                "passages-cut",
                f"Gaps or ends cut most passages of {passages.name!r} too early to tell their "
                "mean, which is therefore NaN. Fill short gaps, or use longer runs.",
                Severity.MAJOR,
            )
        return passages
