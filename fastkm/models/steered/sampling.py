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
"""Of a longer record, only this many are imitated."""
_FEWEST_PAIRS = 8
_MOST_PAIRS = 128
_FIRST_STREAM = -2
"""A fit's streams go down from here. No run can have those, and -1 is for probes of a chain."""


class Walks(NamedTuple):
    run_states: Array
    """A column for each record, at its first row."""
    transitions: Array
    """Records x steps."""


@dataclass(frozen=True)
class Sampling:
    seed: int
    threads: int
    round_steps: int
    """What a round may cost."""
    advance: Callable[[int], object]
    """Is told of each round that is done."""

    def records(self, steps: int, share: float = 1) -> int:
        """How many a round has, with this share of its steps. They are judged in pairs."""
        pairs = share * self.round_steps // (2 * steps)
        return 2 * int(np.clip(pairs, _FEWEST_PAIRS, _MOST_PAIRS))

    def keys(self, records: int, number: int) -> Array:
        """Those of the round with this number."""
        first = _FIRST_STREAM - number * records
        return keys_for(self.seed, range(first, first - records, -1))

    def walks(
        self, record: Record, track: Track, climate: Climate, steps: int, records: int, number: int
    ) -> Walks:
        """Of a chain that follows the calendar, from the first date of a record."""
        walker = SteeredWalker(track, (), record.labels.dt, climate)
        model = walker.kernel_model
        keys = self.keys(records, number)
        origin = walker.typical_origin(record.begin)
        cold = Start(keys, -origin.burn_in, walker.drawn(keys, origin), walker.phases(record.begin))
        run_states = backends.cpu(self.threads).walk(model, cold, origin.burn_in, Outputs())
        start = model.by_track(cold._replace(row=0, run_states=run_states))
        transitions = np.empty((records, steps), np.int32)
        host.burn_in(model, start, steps, transitions.reshape(-1), steps, True, self.threads)
        return Walks(run_states.T, transitions)
