"""The synthetic records with which a fit tries out its drafts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.draws import keys_for
from _fastkm_kernels.protocol import Array, Outputs, Start
from fastkm.engine import backends
from fastkm.models.steered.climate import Climate
from fastkm.models.steered.records import Record
from fastkm.models.steered.tracks import Track
from fastkm.models.steered.walker import SteeredWalker

JUDGED_STEPS = 2**21
"""The most steps of a record that are imitated."""
_FEWEST_PAIRS = 8
_MOST_PAIRS = 128
_FIRST_STREAM = -2
"""The first of a fit's streams, which count down. No run has those, and -1 is for probes."""


class SimulatedRecords(NamedTuple):
    run_states: Array
    """The run state at the first row, with a column for each record."""
    transitions: Array
    """The transition taken at each step, as records x steps."""


@dataclass(frozen=True)
class Sampling:
    seed: int
    threads: int
    round_steps: int
    """The number of steps that a round may simulate."""
    advance: Callable[[int], object]
    """The progress callback, called after each round."""

    def records(self, steps: int, share: float = 1) -> int:
        """Return the number of records in a round, which is even as they are judged in pairs."""
        pairs = share * self.round_steps // (2 * steps)
        return 2 * int(np.clip(pairs, _FEWEST_PAIRS, _MOST_PAIRS))

    def keys(self, records: int, number: int) -> Array:
        """Return the random keys of the records in the round with this number."""
        first = _FIRST_STREAM - number * records
        return keys_for(self.seed, range(first, first - records, -1))

    def walks(
        self, record: Record, track: Track, climate: Climate, steps: int, records: int, number: int
    ) -> SimulatedRecords:
        """Simulate records of a chain that follows the calendar, from a record's first date."""
        walker = SteeredWalker(track, (), record.labels.dt, climate)
        model = walker.kernel_model
        keys = self.keys(records, number)
        origin = walker.typical_origin(record.begin)
        cold = Start(keys, -origin.burn_in, walker.drawn(keys, origin), walker.phases(record.begin))
        run_states = backends.cpu(self.threads).walk(model, cold, origin.burn_in, Outputs())
        start = model.by_track(cold._replace(row=0, run_states=run_states))
        transitions = np.empty((records, steps), np.int32)
        host.move_driver(model, start, steps, transitions.reshape(-1), steps, True, self.threads)
        return SimulatedRecords(run_states.T, transitions)
