"""A copy of a user's function that can be called on symbols, and can read nothing that may change.

Tracing runs a function as plain Python, and fixes whatever it sees into machine code. So the copy
reaches only numbers, arrays, helpers and the functions that are listed here. A file, a property or
a random number would outlive its time in the cache. A test of a value's type, or `np.nan_to_num`,
would treat a symbol unlike a float. Anything else raises, and the function is not traced.
"""

import builtins
import dis
import math
from collections import namedtuple
from collections.abc import Callable
from functools import partial
from numbers import Number
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from _fastkm_kernels import tracing

_OF_NUMPY = """
    abs absolute add append arange arctan2 array asarray clip column_stack concatenate cross cumsum
    diag diff divide dot e empty_like eye floor full hstack identity linspace max maximum mean min
    minimum mod multiply negative ones_like outer pi power prod ravel reshape roll sign square stack
    subtract sum trace transpose vstack zeros_like
"""
_BUILTINS = "abs enumerate int len list max min pow range sum tuple zip"
_UNTRACED_INSTRUCTIONS = {
    "PUSH_EXC_INFO",
    "IMPORT_NAME",
    "STORE_GLOBAL",
    "STORE_ATTR",
    "RAISE_VARARGS",
}
"""Bytecodes that rule out tracing. The first begins an `except`, which could hide a refusal."""


def _of_objects(make: Callable[..., Any], shape: Any, dtype: Any = np.float64) -> Any:
    """Make an array that can hold symbols."""
    if dtype not in (np.float64, _as_float):
        raise TypeError("it makes an array that is not of float64")
    return tracing.with_symbols(make(shape, object))


def _as_float(number: Any) -> Any:
    return number * 1.0


def _of_symbols(name: str) -> Any:
    """Give a constant of NumPy's, or a function whose arrays of objects are `Symbols`."""
    function = getattr(np, name)
    if isinstance(function, float | type):
        return function
    return lambda *arguments, **options: tracing.with_symbols(function(*arguments, **options))


_NAMES = [*_OF_NUMPY.split(), *tracing.FUNCTIONS, *tracing.INVERSES, "float64"]
_NUMPY = {name: _of_symbols(name) for name in _NAMES} | {"where": tracing.where}
_NUMPY |= {name: partial(_of_objects, getattr(np, name)) for name in ("zeros", "ones", "empty")}
# The functions of the math module take only floats, but NumPy's take symbols too.
_MATH = {name: _NUMPY[name] for name in [*tracing.FUNCTIONS, "floor", "pi", "e"]}
_MATH |= {in_math: _NUMPY[name] for name, in_math in tracing.INVERSES.items()}
_MATH |= {"fabs": np.abs, "atan2": np.arctan2, "pow": pow, "tau": math.tau}


class _Library:
    def __init__(self, module: ModuleType, offered: dict[str, Any]) -> None:
        self._module = module
        self._offered = offered

    def __getattr__(self, name: str) -> Any:
        if name not in self._offered:
            raise TypeError(f"it uses {self._module.__name__}.{name}")
        return self._offered[name]


def _stand_in(value: Any, copies: dict[int, Any]) -> Any:
    """Give what takes the place of a value that a function reads."""
    if isinstance(value, Number | np.bool_ | str | slice | None):
        return value
    if isinstance(value, np.ndarray):
        return np.broadcast_to(value, value.shape)  # which is read-only, as it is to Numba
    if isinstance(value, tuple):
        items = [_stand_in(item, copies) for item in value]
        fields = getattr(value, "_fields", None)
        return namedtuple("Fields", fields)(*items) if fields else tuple(items)
    for module, offered in (np, _NUMPY), (math, _MATH):
        name = getattr(value, "__name__", "")
        if value is module:
            return _Library(module, offered)
        if name in offered and getattr(module, name) is value:
            return offered[name]
    if isinstance(value, ModuleType) and value.__spec__ is None:  # a snapshot of a user's module
        public = {name: x for name, x in vars(value).items() if not name.startswith("__")}
        return SimpleNamespace(**{name: _stand_in(x, copies) for name, x in public.items()})
    # Types that the user gave decide a helper's arithmetic, which symbols would not follow.
    if getattr(value, "_can_compile", False) and hasattr(value, "py_func") and not value.locals:
        return _copy(value.py_func, copies)
    raise TypeError(f"it uses {getattr(value, '__name__', type(value).__name__)}")


def _check_instructions(code: CodeType) -> None:
    if any(
        instruction.opname in _UNTRACED_INSTRUCTIONS for instruction in dis.get_instructions(code)
    ):
        raise TypeError(
            "it raises or catches an exception, imports, or sets a global or an attribute"
        )
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            _check_instructions(constant)


def _copy(function: Any, copies: dict[int, Any]) -> Any:
    if id(function) not in copies:
        _check_instructions(function.__code__)
        allowed = {name: getattr(builtins, name) for name in _BUILTINS.split()}
        # NumPy's methods import their helpers by way of the frame that calls them.
        allowed |= {"float": _as_float, "__import__": __import__}
        scope: dict[str, Any] = {"__builtins__": allowed}
        cells = tuple(CellType() for _ in function.__closure__ or ())
        defaults = _stand_in(function.__defaults__, copies)
        copies[id(function)] = FunctionType(function.__code__, scope, None, defaults, cells)
        read = {name: x for name, x in function.__globals__.items() if not name.startswith("__")}
        scope |= {name: _stand_in(x, copies) for name, x in read.items()}
        for new, old in zip(cells, function.__closure__ or (), strict=True):
            new.cell_contents = _stand_in(old.cell_contents, copies)
    return copies[id(function)]


def traceable(function: Any) -> Callable[..., Any]:
    """Copy a function whose globals are only those that it reads, as a snapshot's are."""
    return _copy(function, {})
