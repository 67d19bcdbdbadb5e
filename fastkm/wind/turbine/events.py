"""The periods in which a turbine lost the most energy."""

from dataclasses import dataclass

import numpy as np

from fastkm.data.series import Series
from fastkm.wind.conventions import SECONDS_PER_HOUR
from fastkm.wind.operation.classes import Operation
from fastkm.wind.stretches import count_in
from fastkm.wind.turbine.yields import LOSSES, shortfalls

_MOST_EVENTS = 10
_BRIDGED_HOURS = 24
"""The longest pause within one event. A calm can hide a loss for a while."""
_BRIDGED_ROWS = 144
"""The longest pause in rows, for a series without a clock."""


@dataclass(frozen=True)
class Event:
    """One period of loss.

    Attributes
    ----------
    state : str
        The attribute of `Operation` that marks its rows, such as "stopped".
    first, last : int
        The numbers of its first and last such row.
    rows : int
        How many rows between them are in that state.
    lost : float
        The lost energy, in the unit of a `Yield`.
    """

    state: str
    first: int
    last: int
    rows: int
    lost: float


def largest_events(series: Series, operation: Operation) -> list[Event]:
    lacking = shortfalls(series, operation)
    has_clock = series.time_unit == "s"
    bridged = _BRIDGED_HOURS * SECONDS_PER_HOUR / series.dt if has_clock else _BRIDGED_ROWS
    events = []
    for state in LOSSES:
        marked = getattr(operation, state)
        rows = np.flatnonzero(marked)
        firsts = rows[np.diff(rows, prepend=-np.inf) > max(bridged, 1)]
        lasts = rows[np.diff(rows, append=np.inf) > max(bridged, 1)]
        stretches = np.column_stack([firsts, lasts + 1])
        counts, lost = count_in(marked, stretches), count_in(lacking * marked, stretches)
        for k in np.argsort(-lost)[:_MOST_EVENTS]:
            events.append(
                Event(state, int(firsts[k]), int(lasts[k]), int(counts[k]), float(lost[k]))
            )
    return sorted(events, key=lambda event: -event.lost)[:_MOST_EVENTS]
