"""Two operations that Numba does not generate by itself, written as portable LLVM code."""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from _fastkm_kernels.protocol import terms

_DOUBLE, _INT32 = ir.DoubleType(), ir.IntType(32)


def row_width(variables: int, order: int) -> int:
    """The doubles in one cell's row: its count, its sums, and padding to whole vectors."""
    used = 1 + len(terms(variables, order))
    return 4 if used <= 4 else -(-used // 8) * 8


def _pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any, to: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), to.as_pointer())


def _permutes_cheaply(context: Any) -> bool:
    """AVX-512 fills any lane from any other in one step. Elsewhere, broadcasts from memory and
    blends are faster. The sums are the same either way."""
    return "+avx512f" in context.codegen().magic_tuple()[2]


@intrinsic
def add_products(
    _: Any, table: Any, cell: Any, increments: Any, sample: Any, periods: Any, orders: Any
) -> Any:
    """Add (1, dx, dy, dx dx, dx dy, ...) of one sample to one cell's row, as whole vectors.

    Only the lengths of the tuples `periods` and `orders` are used. They are part of the types,
    so each shape of problem gets straight-line code: a few shuffles, multiplies and one add.
    The row's padding is left with arbitrary values.
    """
    variables, order = len(periods), len(orders)
    width = row_width(variables, order)
    products = [(), *terms(variables, order)]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def at(array: int, row: Any, length: int, column: int, kind: Any) -> Any:
            offset = builder.add(builder.mul(row, row.type(length)), row.type(column))
            return _pointer(context, builder, signature.args[array], arguments[array], offset, kind)

        def spread(picks: list[int]) -> Any:
            """A vector of the picked increments, with 1 for a pick of `variables`."""
            size = 2 ** (len(picks) - 1).bit_length()
            if permute:
                mask = ir.VectorType(_INT32, size)(picks + [variables] * (size - len(picks)))
                return builder.shuffle_vector(loaded, loaded.type([1.0] * variables), mask)
            vector = ir.VectorType(_DOUBLE, size)(ir.Undefined)
            for lane, pick in enumerate(picks):
                value = loaded[pick] if pick < variables else _DOUBLE(1.0)
                vector = builder.insert_element(vector, value, _INT32(lane))
            return vector

        if permute := _permutes_cheaply(context):
            source = ir.VectorType(_DOUBLE, variables)
            loaded = builder.load(at(2, arguments[3], variables, 0, source), align=8)
        else:
            loaded = [
                builder.load(at(2, arguments[3], variables, k, _DOUBLE)) for k in range(variables)
            ]
        lanes = 8 if permute else 4
        for begin in range(0, len(products), lanes):
            group = products[begin : begin + lanes]
            factors = (
                spread([term[factor] if factor < len(term) else variables for term in group])
                for factor in range(max(map(len, group)))
            )
            product = reduce(builder.fmul, factors)
            where = at(0, arguments[1], width, begin, product.type)
            builder.store(builder.fadd(builder.load(where, align=8), product), where, align=8)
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
        builder.call(hint, [where, _INT32(0), _INT32(3), _INT32(1)])
        return context.get_dummy_value()

    return types.void(array, types.uint64), generate
