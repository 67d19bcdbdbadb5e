"""A user's drift and diffusion, compiled."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from _fastkm_kernels import host
from _fastkm_kernels.dynamics import Form
from _fastkm_kernels.protocol import Array
from fastkm.data.axis import Axis
from fastkm.engine.faults import explaining_faults
from fastkm.models.langevin.parameters import takes_time
from fastkm.models.langevin.snapshot import Snapshot

_CACHED_STEPPERS = 64
"""The number of compiled pairs of functions that are cached. Each holds some megabytes."""
_steppers: dict[tuple[str, Form, tuple[str, ...]], Any] = {}


def walls_of(axes: Sequence[Axis | None] | None) -> tuple[tuple[float, float, bool] | None, ...]:
    return tuple((axis.lo, axis.hi, axis.circular) if axis else None for axis in axes or ())


class CompiledFunctions:
    """A compiled drift and diffusion. Equal code with equal values is compiled only once."""

    def __init__(
        self,
        snapshot: Snapshot,
        form: Form,
        point: Array,
        params: Mapping[str, float] | None = None,
    ) -> None:
        """Compile the functions, trying them at `point`. The `params` enter only by their names."""
        self.snapshot = snapshot
        self.form = form
        self.params = dict(params or {})
        self._point = point
        self.key = snapshot.digest, form, tuple(self.params)
        self.stepper = _steppers.get(self.key) or self._compile()

    @cached_property
    def values(self) -> tuple[float, ...]:
        """The parameter values in the form that the compiled loops take."""
        return self.stepper.values(self.params)

    @property
    def is_driven(self) -> bool:
        """True if either function takes the time."""
        return any(takes_time(function, self.params) for function in self.snapshot.copies())

    def by_euler(self) -> "CompiledFunctions":
        return CompiledFunctions(
            self.snapshot, self.form._replace(scheme="euler"), self._point, self.params
        )

    def _compile(self) -> Any:
        # Without a digest that covers all that the functions read, the disk cache cannot be used.
        digest = None if self.snapshot.unknown else self.snapshot.digest
        with explaining_faults(), host.explained():
            copies = self.snapshot.copies()
            stepper = host.compiled_stepper(copies, self._point, self.form, self.params, digest)
        for oldest in list(_steppers)[:-_CACHED_STEPPERS]:
            _steppers.pop(oldest, None)
        _steppers[self.key] = stepper
        return stepper

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledFunctions, (self.snapshot, self.form, self._point, self.params)
