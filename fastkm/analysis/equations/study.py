"""The equation of any table of series, and what follows from it."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.checks.left_out import LeftOut
from fastkm.analysis.equations.discovery import find_equation
from fastkm.analysis.equations.equation import Equation
from fastkm.analysis.equations.jumps import Jumps, jumps
from fastkm.base.errors import InputError, ResourceError

_POTENTIAL_POINTS = 2001
"""The points on which wells are sought, which places them to a 2,000th of the data's range."""


@dataclass(frozen=True)
class Passage:
    """The mean first-passage time from one well to a neighbour."""

    start: float
    target: float
    time: float
    low: float
    high: float
    """The ends of the time's 95 % interval."""


@dataclass(frozen=True)
class EquationStudy:
    """The equation of a table, and for one variable its jumps and wells."""

    equation: Equation | None
    left_out: LeftOut
    refusal: str = ""
    """The reason why there is no equation."""
    jumps: Jumps | None = None
    passages: list[Passage] | None = None
    """The passages between wells, or None if there is no potential to be trusted."""


def across_range(equation: Equation) -> Array:
    """Return evenly spaced values over the range of an equation's only variable."""
    low, high = equation.ranges[0]
    return np.linspace(low, high, _POTENTIAL_POINTS)


def _wells(equation: Equation) -> list[float]:
    """Find the local minima of the potential."""
    x = across_range(equation)
    slope_signs = np.sign(np.diff(equation.potential(x)))
    turns_up = np.diff(slope_signs) > 0
    return x[1:-1][turns_up].tolist()


def _passage(equation: Equation, start: float, target: float) -> Passage:
    time = equation.passage_time(start, target)
    return Passage(start, target, time, *equation.passage_interval(start, target))


def _passages(equation: Equation) -> list[Passage]:
    passages = []
    for lower, upper in pairwise(_wells(equation)):
        passages.append(_passage(equation, lower, upper))
        passages.append(_passage(equation, upper, lower))
    return passages


def study_equation(data: Any, threads: int | None) -> EquationStudy:
    """Look for a sparse equation, and for what follows from it."""
    left_out = LeftOut()
    try:
        equation = find_equation(data, threads=threads)
    except ResourceError:
        raise
    except InputError as error:
        left_out["The terms of an equation"] = str(error)
        return EquationStudy(None, left_out, refusal=str(error))
    if len(equation.ranges) > 1:
        return EquationStudy(equation, left_out)
    jump_test = left_out.attempt("Jumps", lambda: jumps(data, threads=threads))
    passages = None
    if equation.trusted:
        passages = left_out.attempt("Passage times", partial(_passages, equation))
    return EquationStudy(equation, left_out, jumps=jump_test, passages=passages)
