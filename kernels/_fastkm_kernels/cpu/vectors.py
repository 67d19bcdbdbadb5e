"""Two operations that Numba does not generate by itself, written as portable LLVM code."""

from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from _fastkm_kernels.protocol import terms

_DOUBLE = ir.DoubleType()
_INT32 = ir.IntType(32)
_NARROW_VECTOR = 4
_WIDE_VECTOR = 8
"""In doubles: those of AVX, and of AVX-512."""
_DOUBLE_BYTES = 8

# The arguments of llvm.prefetch.
_FOR_READING = _INT32(0)
_INTO_THE_NEAREST_CACHE = _INT32(3)
_AS_DATA = _INT32(1)


def cell_width(variables: int, order: int) -> int:
    """The doubles in one cell of a table: its count, its sums, and padding to whole vectors."""
    used = 1 + len(terms(variables, order))
    if used <= _NARROW_VECTOR:
        return _NARROW_VECTOR
    return -(-used // _WIDE_VECTOR) * _WIDE_VECTOR


def _pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any, to: Any) -> Any:
    """To the item at a flat `offset` of an array of this Numba `kind`, as the LLVM type `to`."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), to.as_pointer())


def _permutes_cheaply(context: Any) -> bool:
    """AVX-512 fills any lane from any other in one step. Elsewhere, broadcasts from memory and
    blends are faster. The sums are the same either way."""
    return "+avx512f" in context.codegen().magic_tuple()[2]


def _vector_size(picks: list[int]) -> int:
    """The least power of two that holds them."""
    return 2 ** (len(picks) - 1).bit_length()


def _permuted(builder: Any, increments: Any, picks: list[int]) -> Any:
    """A vector of picks from a vector of increments, with 1 for a pick beyond the last."""
    variables = increments.type.count
    size = _vector_size(picks)
    mask = ir.VectorType(_INT32, size)(picks + [variables] * (size - len(picks)))
    return builder.shuffle_vector(increments, increments.type([1.0] * variables), mask)


def _blended(builder: Any, increments: list[Any], picks: list[int]) -> Any:
    """The same from a list of increments."""
    vector = ir.VectorType(_DOUBLE, _vector_size(picks))(ir.Undefined)
    for lane, pick in enumerate(picks):
        value = increments[pick] if pick < len(increments) else _DOUBLE(1.0)
        vector = builder.insert_element(vector, value, _INT32(lane))
    return vector


def _picks(products: list[tuple[int, ...]], variables: int) -> list[list[int]]:
    """The first factor of each product, then the second, and so on. Short ones are given 1."""
    degree = max(map(len, products))
    return [[term[k] if k < len(term) else variables for term in products] for k in range(degree)]


@intrinsic
def add_products(
    _: Any, table: Any, cell: Any, increments: Any, sample: Any, periods: Any, orders: Any
) -> Any:
    """Add (1, dx, dy, dx dx, dx dy, ...) of one sample to one cell, as whole vectors.

    Only the lengths of the tuples `periods` and `orders` are used. They are part of the types,
    so each shape of problem gets straight-line code: a few shuffles, multiplies and one add.
    The cell's padding is left with arbitrary values.
    """
    variables = len(periods)
    order = len(orders)
    width = cell_width(variables, order)
    products = [(), *terms(variables, order)]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table_value, cell_value, increments_value, sample_value = arguments[:4]

        def flat(index: Any, length: int, column: int) -> Any:
            return builder.add(builder.mul(index, index.type(length)), index.type(column))

        def in_sample(column: int, to: Any) -> Any:
            offset = flat(sample_value, variables, column)
            return _pointer(context, builder, increments, increments_value, offset, to)

        def in_cell(column: int, to: Any) -> Any:
            offset = flat(cell_value, width, column)
            return _pointer(context, builder, table, table_value, offset, to)

        if _permutes_cheaply(context):
            lanes = _WIDE_VECTOR
            whole = in_sample(0, ir.VectorType(_DOUBLE, variables))
            picked = partial(_permuted, builder, builder.load(whole, align=_DOUBLE_BYTES))
        else:
            lanes = _NARROW_VECTOR
            loaded = [builder.load(in_sample(k, _DOUBLE)) for k in range(variables)]
            picked = partial(_blended, builder, loaded)
        for begin in range(0, len(products), lanes):
            factors = map(picked, _picks(products[begin : begin + lanes], variables))
            product = reduce(builder.fmul, factors)
            where = in_cell(begin, product.type)
            total = builder.fadd(builder.load(where, align=_DOUBLE_BYTES), product)
            builder.store(total, where, align=_DOUBLE_BYTES)
        return context.get_dummy_value()

    return types.void(table, types.uint64, increments, types.uint64, periods, orders), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for `array[index]` to be brought into cache. It reads nothing, so any index will do."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte = ir.IntType(8)
        where = _pointer(context, builder, signature.args[0], arguments[0], arguments[1], byte)
        kind = ir.FunctionType(ir.VoidType(), [where.type, _INT32, _INT32, _INT32])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [where, _FOR_READING, _INTO_THE_NEAREST_CACHE, _AS_DATA])
        return context.get_dummy_value()

    return types.void(array, types.uint64), generate
