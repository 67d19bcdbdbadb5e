"""The labels of the series in a table, and the evidence that a column holds such labels."""

import re
import shlex
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.diagnostics import Diagnostic, Severity
from fastkm.base.errors import AmbiguousError
from fastkm.data.timegrid import NO_TIME, restarts, steps_within, usual_step
from fastkm.data.trajectories import names_trajectories
from fastkm.files.numbers import trimmed
from fastkm.files.records import Records
from fastkm.files.table import Column, as_text
from fastkm.files.timeline import TableClock

_MACHINE = (
    r"(wind)?(turb(ine?a?)?|wtg|wt|wea|wka|anlagen?|eolienne|aerogenerador|aerogeneratore|asset)"
)
_LABEL = r"(name|id|no|nr|num|number|nummer|code|nom|nombre|serial)"
_OF_MACHINES = re.compile(rf"{_LABEL}?{_MACHINE}{_LABEL}?|(unit|device|stations?|machine){_LABEL}")
_STRAY_ROWS = 3
_STRAY_SHARE = 0.1
"""A label is a stray if it has at most `_STRAY_ROWS` rows, and this share of the fullest's."""
_TOTALS = ("total", "sum", "summe", "gesamt", "totale", "totaal")
_MOST_MERGED = 1.5
"""Spellings are one label unless together they have this many times the rows of the fullest."""
_MOST_COLUMNS = 12
"""The most columns that are loaded to see whether they tell series apart."""
_FEWEST_ROWS = 3
"""The fewest rows that a series must have, on average."""
_SHARED = 0.02
"""The share of repeated times above which several series may share the clock."""
_FEWER_REPEATS = 10
_MOST_TICKS = 3
"""A column explains repeated times if it leaves `_FEWER_REPEATS` times fewer within its series,
and their usual step is at most this many steps of the whole table."""
_TURN_SHARE = 0.7
_JUMP_RATIO = 25
"""The ratio of mean square increments, across a change of label and within labels, that shows
separate series where there is no clock."""


class SeriesLabels(NamedTuple):
    """The assignment of each row to a series, and the columns from which it was read."""

    columns: tuple[int, ...]
    names: list[str]
    codes: Array
    """The position of each row's label among the names, or -1 for a row of no series."""
    diagnostics: tuple[Diagnostic, ...] = ()

    def rows(self) -> list[Array]:
        """Return the row indices of each series."""
        ends = np.cumsum(np.bincount(self.codes + 1, minlength=len(self.names) + 1))
        return np.split(np.argsort(self.codes, kind="stable"), ends[:-1])[1:]

    def are_contiguous(self) -> bool:
        """Tell whether the rows of each series stand together."""
        return int(np.count_nonzero(np.diff(self.codes[self.codes >= 0]))) < len(self.names)

    def are_interleaved(self) -> bool:
        """Tell whether the series take turns, row by row."""
        # Labels are numbered as they first appear, so each is then followed by the next.
        return bool((np.diff(self.codes) % len(self.names) == 1).mean() > _TURN_SHARE)


class SeveralSeriesError(AmbiguousError):
    column: Column


def advice(option: str, value: str) -> str:
    """Spell an option for Python and for the shell."""
    return f"{option}={value!r} (--{option} {shlex.quote(value)})"


def names_machines(column: Column) -> bool:
    name = re.sub("[^a-z]", "", unicodedata.normalize("NFKD", column.name).lower())
    # WT may as well be a water temperature.
    repeats = column.kind != "number" or len(set(column.preview)) <= len(column.preview) / 2
    return bool(_OF_MACHINES.fullmatch(name)) and repeats and _could_label(column)


def _could_label(column: Column) -> bool:
    return column.kind == "text" or (column.kind == "number" and not (column.numbers % 1).any())


def is_called_a_label(column: Column) -> bool:
    return names_machines(column) or (names_trajectories(column.name) and _could_label(column))


def labels(chunks: Sequence[Any], k: int, name: str, keeps_short: bool = False) -> SeriesLabels:
    """Read a column as labels, mending slips of letter case and dropping strays such as "Total"."""
    cells = pa.concat_arrays([trimmed(as_text(chunk)).fill_null("") for chunk in chunks])
    coded = cells.dictionary_encode()
    texts = coded.dictionary.to_pylist()
    sizes = dict(zip(texts, np.bincount(coded.indices.to_numpy()).tolist(), strict=True))
    fullest = max(sizes.values())
    fewest = (
        0 if keeps_short or names_trajectories(name) else min(_STRAY_ROWS, _STRAY_SHARE * fullest)
    )
    spellings = defaultdict(list)
    for text in sorted(sizes.keys() - {"", name}, key=lambda text: (-sizes[text], text)):
        spellings[text.casefold()].append(text)
    meant: dict[str, str] = {}
    for usual, *others in spellings.values():
        size = sum(sizes[text] for text in (usual, *others))
        if size > fewest and not (usual.casefold() in _TOTALS and len(spellings) > 1):
            is_slip = size <= _MOST_MERGED * fullest
            meant |= {text: usual if is_slip else text for text in (usual, *others)}
    messages = (
        f"In {name!r}, {text!r} was taken for {meant[text]!r} in {sizes[text]:,} of the rows."
        if text in meant
        else f"Rows left out, as {text!r} in {name!r} is no series: {sizes[text]:,}."
        for text in texts
        if meant.get(text) != text and text not in ("", name)
    )
    names = list(dict.fromkeys(meant[text] for text in texts if text in meant))
    places = {label: place for place, label in enumerate(names)}
    codes = np.array([places.get(meant.get(text, ""), -1) for text in texts])
    diagnostics = tuple(Diagnostic("stray-label", Severity.MINOR, text) for text in messages)
    return SeriesLabels((k,), names, codes[coded.indices.to_numpy()], diagnostics)


def labels_of(records: Records, k: int, keeps_short: bool = False) -> SeriesLabels:
    return labels(records.chunks(k), k, records.table.names[k], keeps_short)


def divided(outer: SeriesLabels | None, inner: SeriesLabels) -> SeriesLabels:
    """Combine two sets of labels, with a series for each pair that occurs."""
    if outer is None:
        return inner
    is_labelled = (outer.codes >= 0) & (inner.codes >= 0)
    pairs = outer.codes * len(inner.names) + inner.codes
    distinct, places = np.unique(pairs[is_labelled], return_inverse=True)
    codes = np.full(pairs.size, -1)
    codes[is_labelled] = places
    both = (divmod(pair, len(inner.names)) for pair in distinct.tolist())
    names = [f"{outer.names[first]}, {inner.names[second]}" for first, second in both]
    return SeriesLabels(
        outer.columns + inner.columns, names, codes, outer.diagnostics + inner.diagnostics
    )


def several(column: Column, series: SeriesLabels, or_else: str) -> SeveralSeriesError:
    """Make the error that asks the user to choose one of several series."""
    name = column.name
    first = min(series.names)
    error = SeveralSeriesError(
        f"The data hold several series, by {name!r}: {checks.listed(sorted(series.names))}. Choose "
        f"one with where={{{name!r}: {first!r}}} (--where {shlex.quote(f'{name}={first}')}), or, "
        f"where a command has it, take them all with --by {shlex.quote(name)}. {or_else}".strip()
    )
    error.column = column
    return error


def _possible_labels(
    records: Records, skip: Sequence[int], most_share: float
) -> Iterator[SeriesLabels]:
    """Yield the columns that could be labels, the likeliest first.

    In their first rows, at most `most_share` of the cells differ.
    """
    columns = records.table.columns
    distinct = [len(set(column.preview)) / len(column.preview) for column in columns]
    free = [k for k in range(len(columns)) if k not in skip and k not in records.where]
    free = [k for k in free if distinct[k] <= most_share and _could_label(columns[k])]
    free.sort(
        key=lambda k: (not is_called_a_label(columns[k]), columns[k].kind != "text", distinct[k])
    )
    records.load(free[:_MOST_COLUMNS])
    for candidate in (labels_of(records, k) for k in free[:_MOST_COLUMNS]):
        if 1 < len(candidate.names) <= candidate.codes.size / _FEWEST_ROWS:
            yield candidate


def _repeats(times: Array, members: Array | None) -> int:
    return int(np.count_nonzero(steps_within(times, members, in_time_order=True) == 0))


def telling_apart(
    records: Records, clock: TableClock, members: Array | None
) -> SeriesLabels | None:
    """Find the column of labels that explains why the clock repeats or starts again."""
    steps = steps_within(clock.times, members)
    if (steps > 0).all() or (steps < 0).all():
        return None
    repeats = _repeats(clock.times, members)
    are_shared = repeats > _SHARED * steps.size
    again = restarts(clock.times, members)
    if not (are_shared or again.size):
        return None
    for candidate in _possible_labels(records, clock.columns, most_share=1):
        codes = (
            candidate.codes
            if members is None
            else members * (len(candidate.names) + 1) + candidate.codes
        )
        # Series that share a clock share most of it. A forecast that is issued again does not.
        if are_shared and repeats >= (codes.size - np.unique_counts(codes).counts.max()) / 2:
            is_explained = _repeats(clock.times, codes) <= repeats / _FEWER_REPEATS
            if is_explained and usual_step(clock.times, codes) <= _MOST_TICKS * usual_step(
                clock.times
            ):
                return candidate
        if again.size and candidate.are_contiguous() and not restarts(clock.times, codes).size:
            in_time_order = candidate._replace(codes=candidate.codes[np.argsort(clock.times)])
            if not in_time_order.are_contiguous():  # or else they are periods of one series
                return candidate
    return None


def parted_by_jumps(
    records: Records, values: Sequence[Array], skip: Sequence[int]
) -> SeriesLabels | None:
    """Find a column of contiguous labels at whose changes the values jump unusually far."""
    for candidate in _possible_labels(records, skip, most_share=0.5):
        changes = np.diff(candidate.codes) != 0
        for column in values if candidate.are_contiguous() else ():
            squares = np.nan_to_num(np.diff(column) ** 2)
            if squares[changes].mean() > _JUMP_RATIO * squares[~changes].mean() > 0:
                return candidate
    return None


def split_at_restarts(clock: TableClock, known: SeriesLabels | None, again: Array) -> SeriesLabels:
    """Begin a new series at each row in `again`, where the clock restarts."""
    codes = np.searchsorted(again, np.arange(clock.times.size), side="right")
    codes[clock.times == NO_TIME] = -1
    return divided(known, SeriesLabels((), [f"part {k + 1}" for k in range(again.size + 1)], codes))
