"""The walker of a Langevin equation. Its run state is its point, as the coordinates' bits."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.dynamics import FEWEST_VECTORIZED, Dynamics
from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.diagnostics import in_per_cent, warn
from fastkm.base.digest import digest
from fastkm.base.errors import InputError
from fastkm.base.old_formats import Fingerprint
from fastkm.engine.identity import Identity
from fastkm.engine.source import RunState
from fastkm.engine.walker import Origin, Walker
from fastkm.models.langevin.functions import CompiledFunctions
from fastkm.models.langevin.parameters import is_a_constant
from fastkm.models.langevin.snapshot import Snapshot
from fastkm.models.langevin.step_check import MOST_ERROR, Job, enough_substeps

_CHUNK_VALUES = 2**22
_HELD_CHUNKS = 4
"""The chunks' worth of memory that whole members may take, as vectorized they are far faster."""
_CACHED_VALUES = 2**21
"""The most values that are made at a time, so that they are still in cache when summed."""
_FILLING_MEMBERS = 64
"""The members that fill the SIMD lanes, which matters more than the cache."""
_INT64 = np.iinfo(np.int64)


class ModelDigests(NamedTuple):
    """The digests by which a checkpoint identifies a model."""

    snapshot: Snapshot
    fingerprint: Fingerprint
    unnamed_substeps: int
    """The substeps of a checkpoint that names no scheme. fastkm's own models may now use more."""


@dataclass(eq=False)
class LangevinWalker(Walker):
    functions: CompiledFunctions
    dt: float
    substeps: int
    known_as: ModelDigests
    job: Job | None
    """The runs for which the step must be checked, or None if there is no check."""
    resumes_euler: bool = False
    """True if the walker resumes a checkpoint that names no scheme."""

    coalesces = False
    fewest_vectorized = FEWEST_VECTORIZED

    def __post_init__(self) -> None:
        self.width = self.functions.form.width
        self.chunk_rows = _CHUNK_VALUES // self.width
        self.row_cost = self.width * self.substeps

    @cached_property
    def _enough_substeps(self) -> int:
        if self.job is None:
            return self.substeps
        return enough_substeps(self.functions, self.job, self.dt, self.substeps)

    @property
    def kernel_model(self) -> Dynamics:
        if self._enough_substeps > self.substeps:
            raise InputError(
                f"A step of {self.dt / self.substeps:g} is too long for this equation: a mean or a "
                f"variance would be over {in_per_cent(MOST_ERROR)} off. Use "
                f"substeps={self._enough_substeps}."
            )
        return Dynamics(
            self.functions.stepper,
            self.dt,
            self.substeps,
            self.functions.values,
            tuple(self.functions.params.values()),
        )

    def most_vectorized(self, steps: int, chunk_rows: int) -> int:
        held_rows = max(chunk_rows, _HELD_CHUNKS * min(chunk_rows, self.chunk_rows))
        cached = _CACHED_VALUES // (steps * self.width)
        return min(held_rows // steps, max(cached, _FILLING_MEMBERS))

    def empty_path(self, runs: int, rows: int) -> Array:
        return np.empty((1, runs, rows, self.width))

    def first_row(self, run_states: Array) -> Array:
        return run_states.view(np.float64)

    def shown(self, run_state: Array) -> float | list[float]:
        point = run_state.view(np.float64).tolist()
        return point if self.functions.form.takes_points else point[0]

    def stored_run_state(self, run_state: Sequence[Any]) -> RunState:
        bits = tuple(checks.whole(word, "its point", _INT64.min, _INT64.max) for word in run_state)
        point = np.array(bits, np.int64).view(np.float64)
        if point.size != self.width or not np.isfinite(point).all():
            raise InputError("its point is not one of this model")
        return bits

    def provenance(self) -> dict[str, Any]:
        """Describe the model. A constant drift or diffusion counts as code, not as a parameter."""
        params = self.functions.params
        constants = {name: x for name, x in params.items() if is_a_constant(name)}
        code = np.frombuffer(self.known_as.snapshot.digest.encode(), np.uint8)
        return {
            "model": digest([code, np.array(list(constants.values()))]),
            "parameters": {name: x for name, x in params.items() if name not in constants},
            "scheme": self.functions.form.scheme,
            "substeps": self.substeps,
        }

    def identity(self, origin: Origin) -> Identity:
        assert origin.run_states is not None
        snapshot = self.known_as.snapshot
        *form, scheme = self.functions.form
        if snapshot.unknown:
            kinds = checks.listed(set(snapshot.unknown))
            warn(
                "opaque-object",
                f"drift or diffusion uses an object ({kinds}) in which a change cannot be seen. So "
                "only this very run can resume from the checkpoint, and no later program.",
            )
        return {
            "model": [snapshot.digest, *form, self.dt, self.substeps],
            "scheme": None if self.resumes_euler else scheme,
            "set of parameters": self.functions.params or None,
            "start": digest([np.atleast_2d(origin.run_states).view(np.float64)]),
        }
