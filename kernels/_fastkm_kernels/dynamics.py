"""A Langevin equation, as a backend is handed it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from _fastkm_kernels.protocol import Array

FEWEST_VECTORIZED = 8
"""The fewest paths to vectorize. Fewer fill too few lanes, and are faster one by one."""


class Form(NamedTuple):
    """The settings that are compiled into the loops, besides the user's functions."""

    width: int
    """The number of variables."""
    takes_points: bool
    """Whether the functions are given a point, and not a number."""
    walls: tuple[tuple[float, float, bool] | None, ...] = ()
    """Each variable's limits, and whether they wrap."""
    clip: bool = False
    scheme: str = "heun"


@dataclass(frozen=True, eq=False)
class UserFunctions:
    """A drift and a diffusion as Python functions. A device caches their code in `derived`."""

    functions: Sequence[Callable[..., Any]]
    arguments: Sequence[Sequence[str]]
    """The names of the arguments that each function takes after the point."""
    start: Array
    """A point at which the functions can be tried."""
    form: Form
    params: Sequence[str]
    is_transparent: bool
    """Whether every object that the functions read could be inspected."""
    derived: dict[object, Any] = field(default_factory=dict)


class Dynamics(NamedTuple):
    """An equation with its time step and parameters.

    The run state of a path is its point, as the bits of its float64 coordinates.
    """

    stepper: Any
    """The compiled loops around the user's functions: a `cpu.euler.Stepper`."""
    dt: float
    substeps: int
    values: tuple[float, ...] = ()
    """The functions' parameters, as `Stepper.values` gives them."""
    params: tuple[float, ...] = ()
    """The parameters in the order of `UserFunctions.params`, as a device takes them."""

    @property
    def equation(self) -> UserFunctions:
        return self.stepper.equation

    @property
    def derived(self) -> dict[object, Any]:
        return self.equation.derived
