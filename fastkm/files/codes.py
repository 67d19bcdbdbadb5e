"""Numbers such as -9999 that stand for a missing value."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.account import Account

_NINES = [float(f"{'9' * n}{tail}") for n in range(2, 8) for tail in ("", ".9", ".99", ".999")]
_USUAL = np.array([*_NINES, *(-x for x in _NINES), -32768, -32767, 32767, 65535, -7999, -6999])
_SMALLEST_USUAL = 99
_BEYOND_USUAL = 2e7
"""The usual codes lie between these in size, and values clipped to the second fit int32."""
_FILL_VALUE = 1e30
_MOST_FILL_VALUES = 2
"""Values of that size are the fill values of netCDF or of a logger, if there are only so many."""
_GARBLED = 1e9
_GARBLED_RATIO = 1e6
"""Values of that size are garbled, if they are this many times as large as most of a column."""
_DISTINCTIVE_BELOW = -99.9
_DISTINCTIVE_ABOVE = 9999
"""From these outwards, a usual code is unlikely to be a measurement."""
_ROOM_BELOW = 0.02
_ROOM_ABOVE = 0.5
"""Of the data's range: how far beyond it a code lies apart."""
_NEIGHBOURS = 10
_SPIKE_RATIO = 4
_FEWEST_REPEATS = 3
"""A spike has that many times the rows of any of its neighbours on either side, and these more.
An unknown code has these at least."""
_BULK = [0.001, 0.999]
"""The quantiles that stand for the data's range beside a spike."""
_SAMPLED_VALUES = 1000
_FEWEST_LEVELS = 10
"""Unknown codes are looked for only if a sample of that size has this many distinct values."""
_ADVICE = "If it means missing, name it with missing (--missing)."


class _Suspect(NamedTuple):
    """A usual code in one column, and the evidence that it is no measurement."""

    code: float
    rows: Array
    apart: bool
    beyond: bool
    """Outside the range of the data, however slightly."""
    spike: bool
    """Far more frequent than the values next to it."""

    @property
    def distinctive(self) -> bool:
        return self.code <= _DISTINCTIVE_BELOW or self.code >= _DISTINCTIVE_ABOVE


def equal(values: Array, code: float) -> Array:
    """Where the values are this code, also if it has been through float32."""
    with np.errstate(over="ignore"):
        rounded = float(np.float32(code))
    # 99999.999 rounds to 100000, which is an ordinary value.
    is_carried = np.isfinite(code) and abs(code) < math.ceil(abs(code)) == abs(rounded)
    return values == code if is_carried else (values == code) | (values == rounded)


def _codes_in(column: Array) -> list[float]:
    with np.errstate(over="ignore"):
        short = column[np.abs(column) >= _SMALLEST_USUAL].astype(np.float32)
    codes = _USUAL.astype(np.float32)
    whole = short.clip(-_BEYOND_USUAL, _BEYOND_USUAL).astype(np.int32)
    usual = _USUAL[np.isin(codes, short[np.isin(whole, codes.astype(np.int32))])]
    huge = np.unique(column[np.abs(column) >= _FILL_VALUE])
    return [*usual.tolist(), *(huge.tolist() if huge.size <= _MOST_FILL_VALUES else [])]


def suspect_rows(column: Array) -> Array:
    """Those whose values may be codes, and lie beyond all the others."""
    marked = np.any([_garbled(column), *(equal(column, x) for x in _codes_in(column))], axis=0)
    others = column[~marked & np.isfinite(column)]
    beyond = (column < others.min(initial=np.inf)) | (column > others.max(initial=-np.inf))
    return np.flatnonzero(marked & beyond)


def _garbled(column: Array) -> Array:
    """Which values lie beyond a gap of many orders of magnitude, as broken bits put them."""
    sizes = np.abs(column)
    if not (sizes >= _GARBLED).any():
        return np.zeros(column.size, bool)
    ordered = np.sort(sizes[sizes > 0])
    upper = ordered[ordered.size // 2 :]
    beyond = upper[1:][(upper[1:] >= _GARBLED) & (upper[1:] / _GARBLED_RATIO > upper[:-1])]
    return sizes >= beyond.min(initial=np.inf)


def _lies_apart(code: float, lo: float, hi: float) -> bool:
    """Measurements have a floor more often than a ceiling, so less room is needed below."""
    return bool(code < lo - _ROOM_BELOW * (hi - lo) or code > hi + _ROOM_ABOVE * (hi - lo))


def _suspects(column: Array) -> Iterator[_Suspect]:
    present = {code: rows for code in _codes_in(column) if (rows := equal(column, code)).any()}
    if not present:
        return
    is_data = np.isfinite(column)
    for rows in present.values():
        is_data &= ~rows
    ordered = np.sort(column[is_data])
    begins = np.flatnonzero(np.diff(ordered, prepend=np.nan) != 0)
    levels = ordered[begins]
    counts = np.diff(begins, append=ordered.size)
    for code, rows in present.items():
        if not ordered.size:
            yield _Suspect(code, rows, apart=True, beyond=True, spike=True)
            continue
        at = int(np.searchsorted(levels, code))
        nearby = counts[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS].max()
        spike = rows.sum() >= _FEWEST_REPEATS + _SPIKE_RATIO * nearby
        lo, hi = np.quantile(ordered, _BULK) if spike else levels[[0, -1]]
        yield _Suspect(code, rows, _lies_apart(code, lo, hi), at in (0, levels.size), bool(spike))


def _unknown_codes(column: Array) -> Iterator[tuple[float, int]]:
    """An extreme value that recurs, further from the rest than the rest is wide."""
    known = column[np.isfinite(column)]
    for extreme in {known.min(), known.max()} if known.size else ():
        if (known == extreme).sum() < _FEWEST_REPEATS:
            continue
        rest = known[known != extreme]
        sample = rest[:: rest.size // _SAMPLED_VALUES + 1]
        if np.unique(sample).size >= _FEWEST_LEVELS:
            lo, hi = rest.min(), rest.max()
            if max(lo - extreme, extreme - hi) > hi - lo:
                yield float(extreme), known.size - rest.size


def remove_codes(values: Array, names: Sequence[str]) -> Account:
    """Make missing, in place, what is surely a code, and warn of what may be one."""
    suspects = [list(_suspects(column)) for column in values.T]
    confirmed: dict[float, Array] = {}
    for s in (s for found in suspects for s in found if s.apart):
        confirmed[s.code] = confirmed.get(s.code, s.rows) | s.rows
    changed = {}
    warnings = []
    for name, column, found in zip(names, values.T, suspects, strict=True):
        for s in found:
            gone = s.rows & confirmed.get(s.code, False)
            # 99 is so ordinary a value that only its excess beyond those rows speaks against it.
            if s.spike and (s.distinctive or (s.code in confirmed and s.beyond)):
                gone = s.rows
            column[gone] = np.nan
            changed[f"{name!r} holds the code {s.code:g}, made missing"] = int(gone.sum())
            kept = int(s.rows.sum() - gone.sum())
            if kept and (s.spike or s.code in confirmed or (s.distinctive and s.beyond)):
                why = "is a code in another column" if s.code in confirmed else "may be a code"
                warnings.append(
                    f"{name!r} is {s.code:g} in {kept:,} rows that were kept, and that {why}. "
                    f"{_ADVICE}"
                )
        if (broken := _garbled(column)).any():
            warnings.append(f"Values of {name!r} such as {column[broken][0]:g} were made missing.")
            changed[f"{name!r} is garbled, made missing"] = int(broken.sum())
            column[broken] = np.nan
        warnings += [
            f"{name!r} is {code:g} in {count:,} rows, far from its other values. {_ADVICE}"
            for code, count in _unknown_codes(column)
        ]
    return Account(changed=changed, warnings=tuple(warnings))
