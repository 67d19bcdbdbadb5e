"""Two operations that Numba does not generate by itself, written as portable LLVM code."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from _fastkm_kernels.protocol import terms


def row_width(variables: int, order: int) -> int:
    """The doubles in one cell's row: its count, its sums, and padding to whole vectors."""
    used = 1 + len(terms(variables, order))
    return 4 if used <= 4 else -(-used // 8) * 8


def _pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any, to: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), to.as_pointer())


@intrinsic
def add_products(
    _: Any, table: Any, cell: Any, increments: Any, sample: Any, periods: Any, orders: Any
) -> Any:
    """Add (1, dx, dy, dx dx, dx dy, ...) of one sample to one cell's row, as whole vectors.

    Only the lengths of the tuples `periods` and `orders` are used. They are part of the types,
    so each shape of problem gets straight-line code: a few shuffles, multiplies and one add.
    """
    variables, order = len(periods), len(orders)
    width = row_width(variables, order)
    products = [(), *terms(variables, order)]
    products += [()] * (width - len(products))
    size = min(width, 8)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = ir.VectorType(ir.DoubleType(), variables)
        row = ir.VectorType(ir.DoubleType(), size)
        first = builder.mul(arguments[3], arguments[3].type(variables))
        where = _pointer(context, builder, signature.args[2], arguments[2], first, source)
        loaded, ones = builder.load(where, align=8), source([1.0] * variables)
        base = builder.mul(arguments[1], arguments[1].type(width))
        for begin in range(0, width, size):
            group, product = products[begin : begin + size], None
            for factor in range(max(map(len, group))):
                picks = [term[factor] if factor < len(term) else variables for term in group]
                mask = ir.VectorType(ir.IntType(32), size)(picks)
                shuffled = builder.shuffle_vector(loaded, ones, mask)
                product = shuffled if product is None else builder.fmul(product, shuffled)
            offset = builder.add(base, base.type(begin))
            where = _pointer(context, builder, signature.args[0], arguments[0], offset, row)
            builder.store(builder.fadd(builder.load(where, align=8), product), where, align=8)
        return context.get_dummy_value()

    return types.void(table, types.uint64, increments, types.uint64, periods, orders), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for `array[index]` to be brought into cache. It reads nothing, so any index will do."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte = ir.IntType(8)
        where = _pointer(context, builder, signature.args[0], arguments[0], arguments[1], byte)
        int32 = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [where.type, int32, int32, int32])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [where, int32(0), int32(3), int32(1)])
        return context.get_dummy_value()

    return types.void(array, types.uint64), generate
