"""A Langevin equation, as a backend is handed it."""

from typing import Any, NamedTuple

FEWEST_ABREAST = 8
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


class Dynamics(NamedTuple):
    """The carry of a path is its point, as the bits of its float64 coordinates."""

    stepper: Any
    """The compiled loops around the user's functions: a `cpu.euler.Stepper`."""
    dt: float
    substeps: int
    values: tuple[float, ...] = ()
    """The functions' parameters, as `Stepper.values` gives them."""
