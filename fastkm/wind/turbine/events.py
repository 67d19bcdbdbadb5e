"""The periods in which a turbine lost the most energy."""

from dataclasses import dataclass

import numpy as np

from fastkm.data.series import Series
from fastkm.wind.conventions import SECONDS_PER_HOUR, energy_scale
from fastkm.wind.operation.classes import Operation
from fastkm.wind.operation.rows import SOME_WIND
from fastkm.wind.stretches import count_in
from fastkm.wind.turbine.yields import LOSSES, shortfalls

_MOST_EVENTS = 10
_BRIDGED_HOURS = 24
"""The longest pause within one event. Calm hours do not count, as they can show no loss."""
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
    share : float
        That energy as a share of what its rows should have made.
    """

    state: str
    first: int
    last: int
    rows: int
    lost: float
    share: float


def largest_events(series: Series, operation: Operation) -> list[Event]:
    lacking = shortfalls(series, operation)
    has_clock = series.time_unit == "s"
    bridged = _BRIDGED_HOURS * SECONDS_PER_HOUR / series.dt if has_clock else _BRIDGED_ROWS
    expected = np.nan_to_num(operation.expected)
    is_calm = operation.normal & (expected <= SOME_WIND * expected.max())
    clock = np.cumsum(~is_calm)
    possible = expected * energy_scale(series)[0]
    events = []
    for state in LOSSES:
        marked = getattr(operation, state)
        rows = np.flatnonzero(marked)
        firsts = rows[np.diff(clock[rows], prepend=-np.inf) > max(bridged, 1)]
        lasts = rows[np.diff(clock[rows], append=np.inf) > max(bridged, 1)]
        stretches = np.column_stack([firsts, lasts + 1])
        counts, lost = count_in(marked, stretches), count_in(lacking * marked, stretches)
        shares = lost / count_in(possible * marked, stretches).clip(np.finfo(float).tiny)
        for k in np.argsort(-lost)[:_MOST_EVENTS]:
            extent = int(firsts[k]), int(lasts[k]), int(counts[k])
            events.append(Event(state, *extent, float(lost[k]), min(float(shares[k]), 1.0)))
    return sorted(events, key=lambda event: -event.lost)[:_MOST_EVENTS]
