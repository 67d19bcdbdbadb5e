"""Numbers such as -9999 that stand for a missing value."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.series import Account

_NINES = [float(f"{'9' * n}{tail}") for n in range(2, 8) for tail in ("", ".9", ".99", ".999")]
_USUAL = np.array([*_NINES, *(-x for x in _NINES), -32768, -32767, 32767, 65535, -7999, -6999])
_NEIGHBOURS = 10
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
        return self.code <= -99.9 or self.code >= 9999


def equal(values: Array, code: float) -> Array:
    """Where the values are this code, also if it has been through float32."""
    with np.errstate(over="ignore"):
        return (values == code) | (values == float(np.float32(code)))


def _codes_in(column: Array) -> list[float]:
    with np.errstate(over="ignore"):
        short = column[np.abs(column) >= 99].astype(np.float32)
    codes = _USUAL.astype(np.float32)
    usual = _USUAL[
        np.isin(
            codes, short[np.isin(short.clip(-2e7, 2e7).astype(np.int32), codes.astype(np.int32))]
        )
    ]
    huge = np.unique(column[np.abs(column) >= 1e30])  # the fill values of netCDF and of loggers
    return [*usual.tolist(), *(huge.tolist() if huge.size <= 2 else [])]


def _lies_apart(code: float, lo: float, hi: float) -> bool:
    """Measurements have a floor more often than a ceiling, so less room is needed below."""
    return bool(code < lo - 0.02 * (hi - lo) or code > hi + (hi - lo) / 2)


def _suspects(column: Array) -> Iterator[_Suspect]:
    present = {code: rows for code in _codes_in(column) if (rows := equal(column, code)).any()}
    if not present:
        return
    others = column[~np.any([~np.isfinite(column), *present.values()], axis=0)]
    ordered = np.sort(others)
    begins = np.flatnonzero(np.diff(ordered, prepend=np.nan) != 0)
    levels, counts = ordered[begins], np.diff(begins, append=ordered.size)
    for code, rows in present.items():
        if not others.size:
            yield _Suspect(code, rows, True, True, True)
            continue
        at = int(np.searchsorted(levels, code))
        spike = rows.sum() >= 3 + 4 * counts[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS].max()
        lo, hi = np.quantile(ordered, [0.001, 0.999]) if spike else levels[[0, -1]]
        yield _Suspect(code, rows, _lies_apart(code, lo, hi), at in (0, levels.size), bool(spike))


def _unknown_codes(column: Array) -> Iterator[tuple[float, int]]:
    """An extreme value that recurs, further from the rest than the rest is wide."""
    known = column[np.isfinite(column)]
    for extreme in {known.min(), known.max()} if known.size else ():
        rest = known[known != extreme]
        if known.size - rest.size >= 3 and np.unique(rest[:: rest.size // 1000 + 1]).size >= 10:
            lo, hi = rest.min(), rest.max()
            if max(lo - extreme, extreme - hi) > hi - lo:
                yield float(extreme), known.size - rest.size


def remove_codes(values: Array, names: Sequence[str]) -> Account:
    """Make missing, in place, what is surely a code, and warn of what may be one."""
    suspects = [list(_suspects(column)) for column in values.T]
    confirmed: dict[float, Array] = {}
    for s in (s for found in suspects for s in found if s.apart):
        confirmed[s.code] = confirmed.get(s.code, s.rows) | s.rows
    changed, warnings = {}, []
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
        warnings += [
            f"{name!r} is {code:g} in {count:,} rows, far from its other values. {_ADVICE}"
            for code, count in _unknown_codes(column)
        ]
    return Account(changed=changed, warnings=tuple(warnings))
