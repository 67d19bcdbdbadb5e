"""A function of array arithmetic, written out as arithmetic on single numbers.

Numba allocates an array for each of `np.roll(x, 1)` or `A @ x`, at every step. So the function is
first called once on an array of symbols, each of which writes down what is done to it. The lines
that result need no memory, and the compiler can move several paths in the lanes of a vector.

A symbol has no value, so a function that branches on one, or puts one into an array of floats,
cannot be traced. It is then compiled as it stands.
"""

import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.cpu.euler_text import as_tuple
from _fastkm_kernels.protocol import Array

_MOST_LINES = 800
"""More would take longer to compile than they save in most runs."""
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "mod": "%", "pow": "**"}
_UFUNCS = "sqrt cbrt exp expm1 log log1p sin cos tan arctan sinh cosh tanh".split()  # noqa: SIM905


class _Symbol:
    """A number that is not known yet. `is_fixed` says that it depends on parameters alone."""

    def __init__(self, lines: list[str], text: str, is_fixed: bool) -> None:
        self.lines = lines
        self.text = text
        self.is_fixed = is_fixed

    def _refuse(self, *_: object) -> bool:
        raise TypeError("A symbol has no value.")

    __bool__ = __eq__ = __ne__ = _refuse


def _written(value: Any) -> str:
    if isinstance(value, _Symbol):
        return value.text
    if not math.isfinite(value):
        raise ValueError("Such a number has no literal.")
    return f"({int(value) if isinstance(value, Integral) else float(value)!r})"


def _operation(pattern: str) -> Callable[..., Any]:
    def record(self: _Symbol, *others: Any) -> Any:
        if not all(isinstance(other, _Symbol | Real) for other in others):
            return NotImplemented  # so that an array goes through its entries
        if len(self.lines) >= _MOST_LINES:
            raise OverflowError("The function is too long.")
        name = f"_{len(self.lines)}"
        self.lines.append(f"{name} = {pattern.format(*map(_written, (self, *others)))}")
        is_fixed = all(getattr(operand, "is_fixed", True) for operand in (self, *others))
        return _Symbol(self.lines, name, is_fixed)

    return record


_PATTERNS = {"__neg__": "-{0}", "__abs__": "abs({0})"}
_PATTERNS |= {f"__{name}__": f"{{0}} {sign} {{1}}" for name, sign in _OPERATORS.items()}
_PATTERNS |= {f"__r{name}__": f"{{1}} {sign} {{0}}" for name, sign in _OPERATORS.items()}
# A ufunc that is given objects calls their method of its own name.
_PATTERNS |= {name: f"_np.{name}({{0}})" for name in _UFUNCS}
for _name, _pattern in _PATTERNS.items():
    setattr(_Symbol, _name, _operation(_pattern))


class Traced(NamedTuple):
    function: Callable[..., Any]
    """It takes the same arguments, and gives a number or nested tuples."""
    shape: tuple[int, ...]
    is_fixed: bool
    """Whether it gives the same at every point and time."""


def _nested(result: Array) -> str:
    if result.ndim:
        return as_tuple([_nested(result[k, ...]) for k in range(len(result))])
    value = result.item()
    return _written(value if isinstance(value, _Symbol) else float(value))


def traced(
    function: Callable[..., Any], width: int, arguments: Sequence[str], params: Sequence[str]
) -> Traced | None:
    """Trace a function of a point and some named `arguments`, of which some are `params`."""
    lines: list[str] = []
    point = np.array([_Symbol(lines, f"_x[{k}]", False) for k in range(width)], object)
    later = {name: _Symbol(lines, name, name in params) for name in arguments}
    try:
        result = np.array(function(point, **later), object)
        lines.append(f"return {_nested(result)}")
    except Exception:  # Numba will take the function, or else explain what is wrong with it
        return None
    scope: dict[str, Any] = {"_np": np}
    exec("\n    ".join([f"def traced({', '.join(['_x', *arguments])}):", *lines]), scope)
    is_fixed = all(getattr(value, "is_fixed", True) for value in result.flat)
    return Traced(scope["traced"], result.shape, is_fixed)
