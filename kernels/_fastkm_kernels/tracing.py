"""Symbols that write down what a user's function does to them, one operation to a line.

A function that is called on an array of symbols thus turns into arithmetic on single numbers,
whatever helpers and array operations it uses. The CPU compiles those lines as Python, and the GPU
as C.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array

_OPERATORS = "add sub mul truediv mod and or".split()  # noqa: SIM905
COMPARISONS = "lt le gt ge eq ne".split()  # noqa: SIM905
_UNPAIRED = ["neg", "abs", "floor", *COMPARISONS]
FUNCTIONS = "sqrt cbrt exp expm1 log log1p log10 sin cos tan sinh cosh tanh".split()  # noqa: SIM905
INVERSES = {"arcsin": "asin", "arccos": "acos", "arctan": "atan"}
"""The inverse functions by NumPy's names, with their names in C and the math module."""
_LARGEST_MULTIPLIED_POWER = 2**16
_WITHOUT_BRANCHES = {
    "less": "lt",
    "less_equal": "le",
    "greater": "gt",
    "greater_equal": "ge",
    "equal": "eq",
    "not_equal": "ne",
    **{name: name for name in ("maximum", "minimum", "sign", "clip")},
}
"""Ufuncs that are recorded as single operations. NumPy would branch on them, and lose a NaN."""


class Language(NamedTuple):
    """The patterns by which operations are written. One without a pattern cannot be traced."""

    patterns: Mapping[str, str]
    assignment: str
    most_lines: int


@dataclass
class Recording:
    """One call of a function. At its first branches it follows the `choices`, and then says yes."""

    language: Language
    choices: list[bool] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    branches: int = 0

    def _written(self, operation: str, operands: Sequence[Any]) -> str:
        if operation not in self.language.patterns:
            raise TypeError(f"it uses the operation {operation!r}")
        if len(self.lines) >= self.language.most_lines:
            raise OverflowError("it is too long, or loops for as long as a value says")
        return self.language.patterns[operation].format(*map(text_of, operands))

    def result(self, operation: str, *operands: Any) -> "Symbol":
        name = f"_{len(self.lines)}"
        self.lines.append(self.language.assignment.format(name, self._written(operation, operands)))
        return Symbol(self, name, all(map(is_fixed, operands)), _kind_of(operation, operands))

    def entrywise(self, operation: str, count: int) -> np.ufunc:
        """Give a ufunc that writes an operation of `count` operands for each entry."""
        return np.frompyfunc(partial(self.result, operation), count, 1, identity=None)  # type: ignore[no-any-return]

    def branch(self, condition: "Symbol") -> bool:
        if self.branches == len(self.choices):
            self.choices.append(True)
        choice = self.choices[self.branches]
        self.branches += 1
        self.lines.append(self._written("yes" if choice else "no", [condition]))
        return choice


def _kind_of(operation: str, operands: Sequence[Any]) -> str:
    """Give NumPy's letter for the type of a result: "b", "i" or "f".

    The lines compute in floats. So they refuse an operation that would go otherwise in its own
    type.
    """
    kinds = {x.kind if isinstance(x, Symbol) else np.asarray(x).dtype.kind for x in operands}
    if operation in COMPARISONS or (operation in ("and", "or") and kinds == {"b"}):
        return "b"
    is_of_truths = operation in ("add", "sub", "neg") and kinds == {"b"}
    if is_of_truths or operation in ("and", "or") or (operation == "pow" and "f" not in kinds):
        raise TypeError(f"it uses the operation {operation!r} on integers or truth values")
    is_float = "f" in kinds or operation in ["truediv", "arctan2", *FUNCTIONS, *INVERSES]
    return "f" if is_float and operation != "floor" else "i"


def _symbols_in(values: Sequence[Any]) -> Iterator["Symbol"]:
    entries = (entry for value in values for entry in np.asarray(value, object).flat)
    return (entry for entry in entries if isinstance(entry, Symbol))


def with_symbols(result: Any) -> Any:
    """Give an array of objects as `Symbols`, and anything else as it is."""
    is_of_objects = isinstance(result, np.ndarray) and result.dtype == object
    return result.view(Symbols) if is_of_objects else result


def _ufunc(_: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    if "out" in options:
        options["out"] = tuple(map(np.asarray, options["out"]))
    if (
        ufunc.__name__ in _WITHOUT_BRANCHES
        and (symbol := next(_symbols_in(inputs), None)) is not None
    ):
        ufunc = symbol.recording.entrywise(_WITHOUT_BRANCHES[ufunc.__name__], ufunc.nin)
    return with_symbols(getattr(ufunc, method)(*map(np.asarray, inputs), **options))


def where(condition: Any, *choices: Any) -> Any:
    """Do as `np.where`, but without a branch."""
    symbol = next(_symbols_in([condition]), None)
    choose = np.where if symbol is None else symbol.recording.entrywise("where", 3)
    return with_symbols(choose(*map(np.asarray, (condition, *choices))))


class Symbols(np.ndarray):
    """An array of symbols."""

    __array_ufunc__ = _ufunc


class Symbol:
    """A number that is not known yet. It `is_fixed` if it depends on parameters alone."""

    __array_ufunc__ = _ufunc

    def __init__(
        self, recording: Recording, text: str, is_fixed: bool = False, kind: str = "f"
    ) -> None:
        self.recording = recording
        self.text = text
        self.is_fixed = is_fixed
        self.kind = kind

    def __bool__(self) -> bool:
        return self.recording.branch(self)

    def __pow__(self, exponent: Any) -> Any:
        """Multiply a whole power out by squaring, in the order in which Numba does it."""
        is_whole = (
            isinstance(exponent, Integral) and abs(int(exponent)) <= _LARGEST_MULTIPLIED_POWER
        )
        if not is_whole or (self.kind != "f" and exponent < 0):
            return _method("pow")(self, exponent)
        power: Any = None
        square: Any = self
        for place, bit in enumerate(reversed(f"{abs(int(exponent)):b}")):
            square = square * square if place else square
            if bit == "1":
                power = square if power is None else power * square
        return 1.0 if power is None else 1.0 / power if int(exponent) < 0 else power


def is_fixed(value: Any) -> bool:
    return not isinstance(value, Symbol) or value.is_fixed


def text_of(value: Any) -> str:
    if isinstance(value, Symbol):
        return value.text
    if not math.isfinite(value):
        raise ValueError("it uses a number that is not finite")
    return f"({float(value)!r})"


def _method(operation: str, is_reflected: bool = False) -> Callable[..., Any]:
    def method(self: Symbol, *others: Any) -> Any:
        if not all(isinstance(other, Symbol | Real | np.bool_) for other in others):
            return NotImplemented  # so that an array goes through its entries
        return self.recording.result(operation, *(self, *others)[:: -1 if is_reflected else 1])

    return method


for _name in _OPERATORS + _UNPAIRED:
    setattr(Symbol, f"__{_name}__", _method(_name))
for _name in [*_OPERATORS, "pow"]:
    setattr(Symbol, f"__r{_name}__", _method(_name, is_reflected=True))
for _name in [*FUNCTIONS, *INVERSES, "arctan2"]:  # a ufunc calls an object's method of its name
    setattr(Symbol, _name, _method(_name))


def arithmetic() -> dict[str, str]:
    """Give the patterns that Python and C share."""
    signs = {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}
    return {name: f"{{0}} {sign} {{1}}" for name, sign in signs.items()} | {"neg": "-{0}"}


def point_in(recording: Recording, name: str, width: int) -> Array:
    point = np.array([Symbol(recording, f"{name}[{k}]") for k in range(width)], object)
    point.flags.writeable = False  # what a function wrote into it would be lost
    return point.view(Symbols)
