"""The averaging times of a steered chain's memories."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from _fastkm_kernels.steering import LONGEST_MEMORY
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data import binning
from fastkm.models.steered.records import Record
from fastkm.models.steered.tracks import MOST_MEMORIES

MEMORIES = (1800, 10_800, 172_800)
"""The default averaging times, in seconds: half an hour, three hours and two days."""
GUSTS = 7200
_USUAL_STEP = 600
"""The time step that is assumed, in seconds, if the data's own does not suit the defaults."""
_MEMORIES_IN_RECORD = 10
"""The number of times that a memory must fit into a record for its weight to be estimated."""
_SHORTEST_DEFAULTS = (2, 6, 18)
"""The shortest defaults, in steps. Shorter ones would nearly repeat the level or the one before."""
_SHORTEST_GUSTS = 2
_ALWAYS_DEFAULT = 3
_ALWAYS_ALLOWED = 100
"""The memory, in steps, that any record allows, so that a short record is refused as too short."""


class Memories(NamedTuple):
    times: Array
    """The averaging times in steps: that of the gusts, and then those of the level's memories."""
    notes: list[str]

    def simpler(self) -> Iterator["Memories"]:
        """Yield these memories, then fallbacks: without the longest, the shortest, or both."""
        gusts, *times = self.times.tolist()
        yield self
        for remaining in dict.fromkeys(map(tuple, (times[:-1], times[1:], times[1:-1]))):
            if remaining:
                lengths = ", ".join(f"{time:g}" for time in remaining)
                note = (
                    f"The fit failed with all its memories, so it keeps those of {lengths} steps."
                )
                yield Memories(np.array([gusts, *remaining]), [note])


def _given_steps(given: Any, name: str, record: Record, longest: float) -> float:
    if isinstance(given, str) and record.labels.time_unit != "s":
        raise InputError(f"The data have no time in seconds, so give {name} as a number.")
    steps = checks.seconds(given, name) / record.labels.dt
    if not 1 < steps <= max(longest, _ALWAYS_ALLOWED):
        raise InputError(
            f"{name} must last over one step and at most {longest:,.0f}, not {steps:g}."
        )
    return steps


def _defaults(step: float, longest: float) -> list[float]:
    pairs = zip(MEMORIES, _SHORTEST_DEFAULTS, strict=True)
    every = (max(seconds / step, least) for seconds, least in pairs)
    return [steps for steps in every if steps <= longest]


def memories_for(record: Record, memories: Sequence[Any] | None, gusts: Any) -> Memories:
    """Return the user's memories, or else the defaults as far as the record allows."""
    dt = record.labels.dt
    longest = min(LONGEST_MEMORY, record.complete.sum() / _MEMORIES_IN_RECORD)
    is_usable = record.labels.time_unit == "s" and _defaults(dt, longest)
    step = dt if is_usable else _USUAL_STEP
    notes = []
    if memories is None:
        times = _defaults(step, max(longest, _ALWAYS_DEFAULT))
        if len(times) < len(MEMORIES) or step != dt:
            lengths = ", ".join(f"{time:g}" for time in times)
            notes.append(f"The memories last {lengths} steps, as the data's step and length allow.")
    else:
        given = memories if binning.is_list(memories) else [memories]
        checks.whole(len(given), "The number of memories", 1, MOST_MEMORIES)
        times = sorted({_given_steps(time, "A memory", record, longest) for time in given})
    if gusts is None:
        of_gusts = np.clip(GUSTS / step, _SHORTEST_GUSTS, max(longest, _SHORTEST_GUSTS))
    else:
        of_gusts = _given_steps(gusts, "gusts", record, longest)
    return Memories(np.array([of_gusts, *times]), notes)
