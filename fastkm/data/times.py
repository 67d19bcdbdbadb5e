"""Times are kept in whole microseconds, and time steps in seconds."""

from typing import Any

import numpy as np

SECOND = 1e6
"""In microseconds."""


def duration(seconds: float) -> np.timedelta64:
    """To the nearest microsecond, rounded as `Series.times` is."""
    if float(seconds).is_integer():  # exactly, also beyond the 285 years that a float can count
        return np.timedelta64(int(seconds) * int(SECOND), "us")
    return np.timedelta64(round(seconds * SECOND), "us")


def seconds_in(elapsed: Any) -> float:
    return float(elapsed / np.timedelta64(1, "us") / SECOND)
