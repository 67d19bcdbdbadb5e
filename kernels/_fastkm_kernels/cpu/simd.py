"""Explicit vectors, for the few loops that the compiler does not vectorize well by itself.

A function under `on_vectors` reads like NumPy, but runs only while a kernel is compiled: each of
its operations writes an instruction. So its `for` loops are unrolled, and it has no `if` on values.
Its arrays arrive as `Memory`, and its numbers as a `Vector` of no length. The code is portable
LLVM, which splits a vector to fit the processor, so it serves AVX-512, AVX2 and Arm alike.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

INT16, INT32, INT64 = map(ir.IntType, (16, 32, 64))
FLOAT32 = ir.FloatType()
FLOAT64 = ir.DoubleType()


def _arithmetic(of_integers: str, of_floats: str = "") -> Callable[[Vector, Any], Vector]:
    def operation(self: Vector, other: Any) -> Vector:
        instruction = getattr(self.builder, of_integers if self.is_integer else of_floats)
        return self._new(instruction(*self._beside(other)))

    return operation


def _comparison(sign: str) -> Callable[[Vector, Any], Vector]:
    def operation(self: Vector, other: Any) -> Vector:
        compare = self.builder.icmp_signed if self.is_integer else self.builder.fcmp_ordered
        return self._new(compare(sign, *self._beside(other)))

    return operation


class Vector:
    """Some numbers of one type, or a single one. Integers are signed, and wrap.

    In an operation, the right side takes the type of the left, and a single number is repeated.
    """

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value
        self.length = getattr(value.type, "count", 0)
        self.type = value.type.element if self.length else value.type
        self.is_integer = isinstance(self.type, ir.IntType)

    def _new(self, value: Any) -> Vector:
        return Vector(self.builder, value)

    def number(self, value: float) -> Vector:
        """Give a constant of this type."""
        return self._new(self.type(value))

    def _beside(self, other: Any) -> tuple[Any, Any]:
        other = other.to(self.type) if isinstance(other, Vector) else self.number(other)
        return self.repeated(other.length).value, other.repeated(self.length).value

    def repeated(self, length: int) -> Vector:
        if self.length or not length:
            return self
        empty = ir.VectorType(self.type, length)(ir.Undefined)
        first = self._new(self.builder.insert_element(empty, self.value, INT32(0)))
        return first.picked([0] * length)

    def picked(self, places: Iterable[int], more: Vector | None = None) -> Vector:
        """Pick numbers by their places in this vector, followed by `more`."""
        listed = list(places)
        mask = ir.VectorType(INT32, len(listed))(listed)
        return self._new(self.builder.shuffle_vector(self.value, (more or self).value, mask))

    def to(self, kind: Any) -> Vector:
        """Convert integers to another width, or any numbers to float64."""
        if kind == self.type:
            return self
        if kind == FLOAT64:
            convert = self.builder.sitofp if self.is_integer else self.builder.fpext
        else:
            convert = self.builder.trunc if kind.width < self.type.width else self.builder.sext
        return self._new(
            convert(self.value, ir.VectorType(kind, self.length) if self.length else kind)
        )

    def unsigned_to_float(self) -> Vector:
        """Integers without a sign, as float64. Unlike `to`, AVX2 can do this on whole vectors."""
        return self._new(self.builder.uitofp(self.value, ir.VectorType(FLOAT64, self.length)))

    def view(self, kind: Any, length: int) -> Vector:
        """The same bits as numbers of another kind."""
        return self._new(self.builder.bitcast(self.value, ir.VectorType(kind, length)))

    def where(self, yes: Vector, no: Any) -> Vector:
        """Choose `yes` in the lanes where this comparison holds, and `no` in the others."""
        return self._new(self.builder.select(self.value, *yes.repeated(self.length)._beside(no)))

    def at_least(self, other: Any) -> Vector:
        return (self > other).where(self, other)

    def at_most(self, other: Any) -> Vector:
        return (self < other).where(self, other)

    def as_bits(self) -> Vector:
        """A comparison as one int64, with the first lane lowest."""
        bits = self.builder.bitcast(self.value, ir.IntType(self.length))
        return self._new(bits if self.length == INT64.width else self.builder.zext(bits, INT64))

    def ones(self) -> Vector:
        """Count the bits of an integer that are set."""
        return self._new(self.builder.ctpop(self.value))

    def unsigned(self) -> Vector:
        """Integers of 0 and up, as int64."""
        wide = ir.VectorType(INT64, self.length) if self.length else INT64
        return self._new(self.builder.zext(self.value, wide))

    def plus_product(self, one: Vector, other: Any) -> Vector:
        """Add the product of two vectors of float64, with one rounding where the processor can."""
        return self._intrinsic("fmuladd", *one._beside(other), self.value)

    def floor(self) -> Vector:
        """Round a vector of float64 down."""
        return self._intrinsic("floor", self.value)

    def _intrinsic(self, name: str, *values: Any) -> Vector:
        kind = ir.FunctionType(self.value.type, [self.value.type] * len(values))
        full_name = f"llvm.{name}.v{self.length}f64"
        function = cgutils.get_or_insert_function(self.builder.module, kind, full_name)
        return self._new(self.builder.call(function, values))

    @contextmanager
    def times(self) -> Iterator[Vector]:
        """Write a loop that runs this many times. The value of the context counts them from 0."""
        with cgutils.for_range(self.builder, self.value) as loop:
            yield self._new(loop.index)

    __add__ = _arithmetic("add", "fadd")
    __sub__ = _arithmetic("sub", "fsub")
    __mul__ = _arithmetic("mul", "fmul")
    __truediv__ = _arithmetic("sdiv", "fdiv")
    __and__ = _arithmetic("and_")
    __or__ = _arithmetic("or_")
    __xor__ = _arithmetic("xor")
    __lshift__ = _arithmetic("shl")
    __rshift__ = _arithmetic("ashr")
    shifted_down = _arithmetic("lshr")
    """The logical shift: `>>` for unsigned integers."""
    __lt__ = _comparison("<")
    __le__ = _comparison("<=")
    __gt__ = _comparison(">")


class Memory:
    """A flat array. `x[at]` is one item, and `x[at, n]` a vector of n. Nothing is checked."""

    def __init__(self, builder: Any, data: Any) -> None:
        self._builder = builder
        self._data = data

    def _pointer(self, at: Vector | int, kind: Any) -> Any:
        offset = at.to(INT64).value if isinstance(at, Vector) else INT64(at)
        return self._builder.bitcast(self._builder.gep(self._data, [offset]), kind.as_pointer())

    def __getitem__(self, key: Any) -> Vector:
        kind = self._data.type.pointee
        if isinstance(key, tuple):
            key, length = key
            kind = ir.VectorType(kind, length)
        return Vector(self._builder, self._builder.load(self._pointer(key, kind), align=1))

    def __setitem__(self, at: Vector | int, vector: Vector) -> None:
        self._builder.store(vector.value, self._pointer(at, vector.value.type), align=1)

    def keep_apart(self) -> None:
        """Stop the compiler from joining the loads on both sides into a slower gather."""
        self._builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], True)


def transposed(rows: list[Vector]) -> list[Vector]:
    """Transpose a square whose side is a power of two.

    A round swaps the blocks beside the diagonal in every square of one size. Few numbers then
    cross from one half of a vector to the other, which is slow on AVX2.
    """
    rows = list(rows)
    side = len(rows)
    for power in range(side.bit_length() - 1):
        block = 2**power
        upper_places = [k + side - block if k & block else k for k in range(side)]
        lower_places = [place + block for place in upper_places]
        for upper in (k for k in range(side) if not k & block):
            one = rows[upper]
            other = rows[upper + block]
            rows[upper] = one.picked(upper_places, other)
            rows[upper + block] = one.picked(lower_places, other)
    return rows


def _wrapped(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        return Memory(builder, context.make_array(kind)(context, builder, value).data)
    if kind == types.none:
        return None
    if not isinstance(kind, types.BaseTuple):
        return Vector(builder, value)
    fields = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
    items = [_wrapped(context, builder, *field) for field in fields]
    return kind.instance_class(*items) if isinstance(kind, types.BaseNamedTuple) else items


def on_vectors(function: Callable[..., Vector | None]) -> Any:
    """Let kernels call a function of `Vector` and `Memory`. It gives an int64, or 0."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = zip(signature.args, values, strict=True)
        result = function(*(_wrapped(context, builder, *argument) for argument in arguments))
        return INT64(0) if result is None else result.value

    # Numba reads the number of an intrinsic's arguments from its signature.
    names = ", ".join(inspect.signature(function).parameters)
    scope = {"int64": types.int64, "generate": generate}
    return intrinsic(eval(f"lambda _, {names}: (int64({names}), generate)", scope))


@on_vectors
def lowest_bit(bits: Vector) -> Vector:
    """Return the position of the lowest set bit, which is the number of zeros below it."""
    return (bits ^ (bits - 1)).ones() - 1
