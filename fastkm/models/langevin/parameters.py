"""The numbers of a Langevin equation that may change without compiling it again."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError

_NAMES_OF_THE_TIME = ("t", "time")


class Term(NamedTuple):
    """A drift or a diffusion as a function, with the parameters that stand for a constant one."""

    function: Callable[..., Any]
    constants: dict[str, float]


def _written(names: Array) -> str:
    """Write an array of names as the source code of nested tuples."""
    return str(names) if names.ndim == 0 else f"({''.join(_written(row) + ', ' for row in names)})"


@cache
def _returning(role: str, shape: tuple[int, ...]) -> tuple[Callable[..., Any], list[str]]:
    """Build a function that returns its parameters in this shape. Return their names too."""
    names = [f"{role}_entry_{number}" for number in range(int(np.prod(shape)))]
    return eval(f"lambda x, {', '.join(names)}: {_written(np.reshape(names, shape))}", {}), names


def is_a_constant(name: str) -> bool:
    """Tell whether a parameter is one that stands for a constant drift or diffusion."""
    return name.startswith(("drift_entry_", "diffusion_entry_"))


def as_term(given: Any, role: str, most_dimensions: int) -> Term:
    if callable(given):
        return Term(given, {})
    refusal = (
        f"{role} must be a function, such as lambda x: 0.5, or finite numbers, not {given!r:.60}."
    )
    try:
        numbers = checks.real_array(given, role)
    except InputError:
        raise InputError(refusal) from None
    if numbers.ndim > most_dimensions or not numbers.size or not np.isfinite(numbers).all():
        raise InputError(refusal)
    function, names = _returning(role, numbers.shape)
    return Term(function, dict(zip(names, numbers.ravel().tolist(), strict=True)))


def later_arguments(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Return a function's arguments after the first, which is x."""
    plain = getattr(function, "py_func", function)
    try:
        return list(inspect.signature(plain).parameters.values())[1:]
    except ValueError:  # such as a ufunc, which is explained when it is compiled
        return []


def takes_time(function: Callable[..., Any], params: Mapping[str, float]) -> bool:
    arguments = later_arguments(function)
    return any(arg.name not in params and arg.default is arg.empty for arg in arguments)


def checked_params(params: Any, terms: Sequence[Term]) -> dict[str, float]:
    """Check `params` against the functions' arguments, and return them sorted by name.

    An argument that is not in `params` receives the time, so a misspelt name must be refused.
    """
    if not isinstance(params, Mapping):
        raise InputError(f'params must be a dict such as {{"a": 1.0}}, not {params!r:.60}.')
    taken = set()
    given_the_time = []
    for function, constants in terms:
        arguments = later_arguments(function)
        taken |= {arg.name for arg in arguments}
        if starred := [arg.name for arg in arguments if arg.kind is arg.KEYWORD_ONLY]:
            raise InputError(
                f"Numba cannot pass {checks.listed(starred)} by keyword only. Remove the *."
            )
        required = [arg.name for arg in arguments if arg.default is arg.empty]
        unset = [name for name in required if name not in params and name not in constants]
        if len(unset) > 1:
            raise InputError(
                f"drift or diffusion takes {checks.listed(unset)}, and only one of them can be the "
                "time. Give the others in params."
            )
        given_the_time += [name for name in unset if name not in _NAMES_OF_THE_TIME]
    if unused := [name for name in params if name not in taken]:
        raise InputError(f"Neither drift nor diffusion has an argument {checks.listed(unused)}.")
    if params and given_the_time:
        raise InputError(
            f"{given_the_time[0]!r} is not in params. Add it there, or if it is the time, name it "
            "t."
        )
    return {name: checks.finite(params[name], name) for name in sorted(params)}
