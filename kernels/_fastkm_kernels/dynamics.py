"""A Langevin equation, as a backend is handed it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from _fastkm_kernels.protocol import Array

FEWEST_VECTORIZED = 8
"""Fewer paths fill too few lanes of a vector, and are faster one by one."""


class Form(NamedTuple):
    """All but the functions themselves that is compiled into the loops."""

    width: int
    """The number of variables."""
    takes_points: bool
    """Whether the functions are given a point, and not a number."""
    walls: tuple[tuple[float, float, bool] | None, ...] = ()
    """Each variable's limits, and whether they wrap."""
    clip: bool = False
    scheme: str = "heun"


@dataclass(frozen=True, eq=False)
class Equation:
    """A drift and a diffusion as Python functions. A device keeps what it makes of them here."""

    functions: Sequence[Callable[..., Any]]
    arguments: Sequence[Sequence[str]]
    """For each function, the names of those that are passed after the point."""
    start: Array
    """A point at which the functions can be tried."""
    form: Form
    params: Sequence[str]
    is_transparent: bool
    """Whether all that the functions read could be looked into."""
    derived: dict[object, Any] = field(default_factory=dict)


class Dynamics(NamedTuple):
    """The carry of a path is its point, as the bits of its float64 coordinates."""

    stepper: Any
    """The compiled loops around the user's functions: a `cpu.euler.Stepper`."""
    dt: float
    substeps: int
    values: tuple[float, ...] = ()
    """The functions' parameters, as `Stepper.values` gives them."""
    params: tuple[float, ...] = ()
    """The same in the order of the equation's names, as a device takes them."""

    @property
    def equation(self) -> Equation:
        return self.stepper.equation

    @property
    def derived(self) -> dict[object, Any]:
        return self.equation.derived
