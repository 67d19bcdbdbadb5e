"""A Langevin equation, as a backend is handed it."""

from typing import Any, NamedTuple

FEWEST_ABREAST = 8
"""Fewer paths fill too few lanes of a vector, and are faster one by one."""


class Dynamics(NamedTuple):
    """The carry of a path is its point, as the bits of its float64 coordinates."""

    stepper: Any
    """The compiled loops around the user's functions: a `cpu.euler.Stepper`."""
    dt: float
    substeps: int
    values: tuple[float, ...] = ()
    """Those of the functions' parameters."""
