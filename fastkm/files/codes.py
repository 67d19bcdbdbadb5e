"""Detecting codes: sentinel values, such as -9999, that stand for a missing value."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import AmbiguousError
from fastkm.data.layout import Codes
from fastkm.files.numbers import spellings

_NINES = [float(f"{'9' * n}{tail}") for n in range(2, 8) for tail in ("", ".9", ".99", ".999")]
_NEGATIVE_NINES = [x for nines in _NINES for x in spellings(-nines)]
USUAL = [
    *_NEGATIVE_NINES,
    *(-x for x in _NEGATIVE_NINES),
    -32768,
    -32767,
    32767,
    65535,
    -7999,
    -6999,
]
_SURE_NINES = -99.98
"""The bound below which nines are always a code. It allows for the rounding of -99.99."""
_FILL_VALUE = 1e30
_GARBLED = 1e9
_GARBLED_RATIO = 1e6
"""The factor by which a value over `_GARBLED` must exceed all the rest to be suspect."""
_NEIGHBOURS = 10
_SPIKE_RATIO = 4
_FEWEST_REPEATS = 3
"""A value is frequent in this many rows more than `_SPIKE_RATIO` times any neighbour's."""
_FAR_RANGES = 0.5
_FAR_EDGES = 10
"""A value is far outside if its gap to the rest exceeds `_FAR_RANGES` of their range, or this
many times the spread of the outermost neighbours. The latter finds a code under a sharp floor."""
_REACHED_SPACINGS = 7
_REACHED_RESOLUTIONS = 1.5
"""The data run up to a value if it is within so many mean spacings, or steps of resolution."""


class _Evidence(NamedTuple):
    """The evidence for and against one value being a code."""

    is_frequent: bool
    is_far: bool = False
    is_reached: bool = False


def _evidence(value: float, rows: int, levels: Array, counts: Array) -> _Evidence:
    """Weigh a value that fills `rows` rows against the data's sorted, distinct `levels`."""
    if not levels.size:
        return _Evidence(is_frequent=True, is_far=True)
    at = int(np.searchsorted(levels, value))
    nearby = counts[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS].max()
    is_frequent = bool(rows >= _FEWEST_REPEATS + _SPIKE_RATIO * nearby)
    if 0 < at < levels.size:
        return _Evidence(is_frequent)
    inwards = slice(None, None, -1 if at else 1)
    gap = abs(value - levels[inwards][0])
    depths = np.abs(levels[inwards] - levels[inwards][0])
    edge = depths[: _NEIGHBOURS + 1]
    # A limit that clips many rows has as many just inside it, so there the data are dense.
    passed = np.cumsum(counts[inwards])
    last = min(int(np.searchsorted(passed, max(rows, _NEIGHBOURS))), levels.size - 1)
    resolution = np.diff(edge).min() if edge.size > 1 else 0
    within_reach = max(
        _REACHED_SPACINGS * depths[last] / passed[last], _REACHED_RESOLUTIONS * resolution
    )
    is_far = gap > min(_FAR_RANGES * depths[-1], _FAR_EDGES * edge[-1])
    return _Evidence(is_frequent, bool(is_far), is_reached=bool(gap <= within_reach))


class _Doubt(NamedTuple):
    """A value that may be a code, or may have been measured."""

    name: str
    value: float
    rows: int
    why: str

    def question(self, sure: Collection[float]) -> AmbiguousError:
        """Make the error that asks the user whether the value is a code."""
        # `sentinels=False` turns off all detection, so the advice names the sure codes again.
        codes = [f"{code:.10g}" for code in sorted(sure)]
        in_python = f", missing=[{', '.join(codes)}]" if codes else ""
        return AmbiguousError(
            f"{self.name!r} is {self.value:.10g} in {self.rows:,} of its rows, {self.why}. If that "
            f"means missing, give missing={self.value:.10g} (--missing {self.value:.10g}). If it "
            f"was measured, give sentinels=False{in_python} "
            f"(--keep-sentinels{''.join(f' --missing {code}' for code in codes)})."
        )


def _garbled_from(levels: Array, counts: Array, name: str, doubts: list[_Doubt]) -> float:
    """Find the least magnitude of garbled values, which lie orders of magnitude out."""
    if max(-levels[0], levels[-1]) < _GARBLED:
        return np.inf
    sizes = np.unique(np.abs(levels[levels != 0]))
    beyond = sizes[1:][(sizes[1:] >= _GARBLED) & (sizes[1:] / _GARBLED_RATIO > sizes[:-1])]
    if sizes[-1] >= _FILL_VALUE:
        return float(sizes[0] if sizes.size == 1 else beyond.min(initial=np.inf))
    if beyond.size:
        worst = int(np.argmax(np.abs(levels)))
        doubts += [_Doubt(name, levels[worst], counts[worst], "a million times its other values")]
    return np.inf


def _suspects(levels: Array, counts: Array) -> Array:
    """Mark the usual codes, and any recurring extreme whose gap to the rest exceeds their range."""
    suspect = np.isin(levels, USUAL)
    rest = np.flatnonzero(~suspect)
    for order in (rest, rest[::-1]) if rest.size > _NEIGHBOURS else ():
        # The other end may be such a code too, so the width is taken from the value next to it.
        end, inner, other = order[[0, 1, -2]]
        is_apart = abs(levels[end] - levels[inner]) > abs(levels[inner] - levels[other])
        suspect[end] = is_apart and counts[end] >= _FEWEST_REPEATS
    return suspect


def _is_plain(column: Array) -> bool:
    """Tell, without sorting, that no value is suspect. That holds for most computed data."""
    if may_end_in_a_code(column):
        return False
    lo, hi = np.fmin.reduce(column), np.fmax.reduce(column)
    inside = (code for code in USUAL if lo < code < hi)
    return all(np.count_nonzero(column == x) < _FEWEST_REPEATS for x in (lo, hi, *inside))


def may_end_in_a_code(column: Array) -> bool:
    ends = np.fmin.reduce(column), np.fmax.reduce(column)
    return any(end in USUAL or abs(float(end)) >= _GARBLED for end in map(float, ends))


def _codes(
    column: Array, name: str, has_role: bool, known: Collection[float], doubts: list[_Doubt]
) -> Codes:
    """Find the codes of a column, and add to the `doubts` each value that could be either.

    With a role, such as a wind speed, a value far outside the rest is impossible. The `known`
    codes are those of the file's format, or of its other columns.
    """
    if _is_plain(column):
        return Codes()
    levels, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    garbled_from = _garbled_from(levels, counts, name, doubts)
    is_sane = np.abs(levels) < garbled_from
    levels, counts = levels[is_sane], counts[is_sane]
    suspect = _suspects(levels, counts)
    rest = levels[~suspect], counts[~suspect]
    sure = []
    for value, rows in zip(levels[suspect].tolist(), counts[suspect].tolist(), strict=True):
        is_frequent, is_far, is_reached = _evidence(value, rows, *rest)
        # A sensor is clipped at a whole number, and a calm or a stop is a true zero.
        if (
            not (is_frequent or is_far)
            or (is_reached and not value % 1)
            or (has_role and not value)
        ):
            continue
        is_low_nines = value < _SURE_NINES and value in _NEGATIVE_NINES
        is_impossible = has_role and is_far and (value < 0 or value in USUAL)
        if is_low_nines or is_impossible or value in known:
            sure.append(value)
        elif rest[1].sum() >= _NEIGHBOURS and not is_reached:
            why = "far from its other values" if is_far else "far more often than its neighbours"
            doubts += [_Doubt(name, value, rows, why)]
    return Codes(tuple(sure), garbled_from)


def codes_of(
    columns: Sequence[Array], names: Sequence[str], roles: Sequence[str], known: Collection[float]
) -> list[Codes]:
    """Find the codes of each column. A logger that fails writes the same code into all of them."""
    doubts: list[_Doubt] = []
    by_column = [
        _codes(column, name, bool(role), known, doubts)
        for column, name, role in zip(columns, names, roles, strict=True)
    ]
    if doubts:
        raise doubts[0].question({code for codes in by_column for code in codes.values})
    coded_rows: dict[float, Array] = {}
    for column, codes in zip(columns, by_column, strict=True):
        for code in codes.values:
            coded_rows[code] = coded_rows.get(code, False) | (column == code)
    for code, rows in coded_rows.items():
        for k, column in enumerate(columns):
            # Inside a column's data it is a code only if it stands nowhere but in those rows.
            if (
                code not in by_column[k].values
                and (here := column == code).any()
                and rows[here].all()
            ):
                by_column[k] = by_column[k]._replace(values=(*by_column[k].values, code))
    return by_column
