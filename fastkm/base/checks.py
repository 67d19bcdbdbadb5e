"""Checks of single arguments, each returning the value in its working type."""

import math
import re
from collections.abc import Collection, Iterable
from datetime import UTC, datetime, timedelta
from numbers import Integral, Real
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError

REAL_KINDS = "biuf"
"""NumPy's kinds of real number: booleans, signed and unsigned integers, and floats."""
_UNIT_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400, "w": 604800}


def whole(value: object, name: str, least: int, most: int | None = None) -> int:
    """Return `value` as an int from `least` to `most`. A whole float such as 1e9 is accepted."""
    # Plain integers come first, because testing an abstract class takes ten times as long.
    is_whole = isinstance(value, (int, Integral)) or (
        isinstance(value, Real) and float(value).is_integer()
    )
    if isinstance(value, bool) or not is_whole:
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    number = int(value)  # type: ignore[call-overload]
    if number < least:
        raise InputError(f"{name} must be at least {least}, not {number:,}.")
    if most is not None and number > most:
        raise InputError(f"{name} must be at most {most:,}, not {number:,}.")
    return number


def finite(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(value: object, name: str) -> float:
    number = finite(value, name)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {value!r}.")
    return number


def fraction(value: object, name: str) -> float:
    number = finite(value, name)
    if not 0 < number < 1:
        raise InputError(f"{name} must lie between 0 and 1, not {value!r}.")
    return number


def one_of(value: object, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {listed(options)}, not {value!r}.")
    return value


def real_array(value: Any, name: str) -> Array:
    """Return a C-ordered float64 copy, with NaN for masked entries."""
    try:
        array: Any = value if type(value) is np.ndarray else np.ma.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in REAL_KINDS:
        raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
    floats = array.astype(np.float64, order="C")
    return floats if type(floats) is np.ndarray else np.asarray(floats.filled(np.nan))


def labels(value: Iterable[object] | None, name: str, default: Iterable[str]) -> tuple[str, ...]:
    """Return one string per variable: those in `value`, or else the `default` ones."""
    fallback = tuple(default)
    if value is None:
        return fallback
    texts = (value,) if isinstance(value, str) else tuple(map(str, value))
    if len(texts) != len(fallback):
        raise InputError(f"{name} has {len(texts)} entries for {len(fallback)} variables.")
    return texts


def frozen(array: Array) -> Array:
    """Make an array read-only in place, and return it."""
    array.flags.writeable = False
    return array


def listed(items: Iterable[object], most: int = 12) -> str:
    """Join the reprs of some items for a message, showing at most `most` of them."""
    texts = [repr(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def text(value: object, name: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{name} must be text, not {value!r}.")
    return value


def has_offset(time: str) -> bool:
    """Tell whether a time string ends in Z, or in a UTC offset such as +01:00."""
    return bool(re.search(r"\d:\d\d.*(Z|[+-]\d\d:?\d\d)$", time))


def timestamp(value: Any, name: str) -> np.datetime64:
    """Parse a date or time, to the microsecond. A time with an offset is converted to UTC."""
    try:
        if isinstance(value, str) and has_offset(value):
            value = datetime.fromisoformat(value)
        if getattr(value, "tzinfo", None):
            value = value.astimezone(UTC).replace(tzinfo=None)
        if isinstance(value, Real):  # NumPy would read a number as a time since 1970
            raise ValueError
        time = np.datetime64(value, "us")
        if np.isnat(time):
            raise ValueError
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} must be a time such as 2014-03-09T12:00, not {value!r}."
        ) from None
    return time


def _written_seconds(written: str, name: str) -> float:
    match = re.fullmatch(r"((?:\d*\.)?\d+)? *(s|min|h|d|w)", written.strip().lower())
    if not match:
        raise InputError(f"{name} must be a duration such as 30min, 3h or 7d, not {written!r}.")
    number, unit = match.groups()
    return float(number or 1) * _UNIT_SECONDS[unit]


def seconds(value: Any, name: str) -> float:
    """Return a duration in seconds, from a number, a timedelta, or text such as "30min" or "7d"."""
    if isinstance(value, timedelta | np.timedelta64):
        value = np.timedelta64(value) / np.timedelta64(1, "s")
    elif isinstance(value, str):
        value = _written_seconds(value, name)
    return positive(value, name)
