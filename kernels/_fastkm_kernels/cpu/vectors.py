"""Operations that Numba does not generate by itself, written as portable LLVM code."""

from collections.abc import Iterable
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from _fastkm_kernels.protocol import Product, products

_DOUBLE = ir.DoubleType()
_INT32 = ir.IntType(32)
_NARROW_VECTOR = 4
_WIDE_VECTOR = 8
"""The doubles in a vector of AVX, and of AVX-512."""
_DOUBLE_BYTES = 8
_FLOAT_BYTES = 4
ROWS_IN_A_COPY = _WIDE_VECTOR
_INCREMENTS, _STARTS, _WRAPPED, _WEIGHTS, _TIMES = range(5)
"""The parts of a batch."""

# The arguments of llvm.prefetch.
_FOR_READING = _INT32(0)
_INTO_THE_NEAREST_CACHE = _INT32(3)
_AS_DATA = _INT32(1)


def cell_width(used: int) -> int:
    """The doubles in one cell of a table: those that are used, and padding to whole vectors."""
    if used <= _NARROW_VECTOR:
        return _NARROW_VECTOR
    return -(-used // _WIDE_VECTOR) * _WIDE_VECTOR


def _pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any, to: Any) -> Any:
    """Point to the item at a flat `offset` of an array of Numba type `kind`, as LLVM type `to`."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), to.as_pointer())


def native_vector() -> int:
    """Give the number of doubles in a vector of the processor that Numba compiles for.

    Numba keeps a separate cache for each processor, so kernels may depend on this number.
    """
    features = cpu_target.target_context.codegen().magic_tuple()[2]
    return _WIDE_VECTOR if "+avx512f" in features else _NARROW_VECTOR


def _vector_size(picks: list[int]) -> int:
    """Return the least power of two that holds the picks."""
    return 2 ** (len(picks) - 1).bit_length()


def _permuted(builder: Any, values: Any, picks: list[int]) -> Any:
    """A vector of picks from a vector of values, with 1 for a pick beyond the last."""
    count = values.type.count
    size = _vector_size(picks)
    mask = ir.VectorType(_INT32, size)(picks + [count] * (size - len(picks)))
    return builder.shuffle_vector(values, values.type([1.0] * count), mask)


def _blended(builder: Any, values: list[Any], picks: list[int]) -> Any:
    """Do as `_permuted` for a list of single values."""
    vector = ir.VectorType(_DOUBLE, _vector_size(picks))(ir.Undefined)
    for lane, pick in enumerate(picks):
        value = values[pick] if pick < len(values) else _DOUBLE(1.0)
        vector = builder.insert_element(vector, value, _INT32(lane))
    return vector


def _joined(builder: Any, first: Any, second: Any) -> Any:
    """Two vectors end to end. LLVM shuffles only those of one length, so both are padded first."""
    counts = first.type.count, second.type.count
    longest = max(counts)
    padded = [
        builder.shuffle_vector(
            x, x, ir.VectorType(_INT32, longest)([*range(n)] + [0] * (longest - n))
        )
        for x, n in zip((first, second), counts, strict=True)
    ]
    lanes = [*range(counts[0]), *range(longest, longest + counts[1])]
    return builder.shuffle_vector(*padded, ir.VectorType(_INT32, len(lanes))(lanes))


def _picks(factors: list[tuple[int, ...]], count: int) -> list[list[int]]:
    """The first factor of each product, then the second, and so on. Short ones are given 1."""
    degree = max(1, *map(len, factors))
    return [[term[k] if k < len(term) else count for term in factors] for k in range(degree)]


@intrinsic
def add_products(
    _: Any, table: Any, cell: Any, sample: Any, batch: Any, periods: Any, given: Any, orders: Any
) -> Any:
    """Add the count and the `products` of one sample to one cell, as whole vectors.

    `batch` holds flat arrays: the increments, the starts, the wrapped starts, the weights and the
    times of the samples. The last three may be None.

    Only the lengths of the tuples `periods`, `given` and `orders` are used. They are part
    of the types, so each shape of problem gets straight-line code: a few shuffles, multiplies and
    one add. The cell's padding is left with arbitrary values.
    """
    variables = len(periods)
    means = len(given)
    is_there = [kind != types.none for kind in batch[_WEIGHTS:]]
    wanted = [Product(), *products(variables, len(orders), means, *is_there)]
    width = cell_width(len(wanted))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table_value, cell_value, sample_value, batch_value = arguments[:4]

        def flat(index: Any, length: int, column: int) -> Any:
            return builder.add(builder.mul(index, index.type(length)), index.type(column))

        def load(part: int, length: int, column: int, to: Any) -> Any:
            array = builder.extract_value(batch_value, part)
            offset = flat(sample_value, length, column)
            if batch[part].dtype == types.float64:
                where = _pointer(context, builder, batch[part], array, offset, to)
                return builder.load(where, align=_DOUBLE_BYTES)
            single = ir.FloatType() if to == _DOUBLE else ir.VectorType(ir.FloatType(), to.count)
            where = _pointer(context, builder, batch[part], array, offset, single)
            return builder.fpext(builder.load(where, align=_FLOAT_BYTES), to)

        # The values that are multiplied: the increments, and after them the starts.
        starts = _STARTS if batch[_WRAPPED] == types.none else _WRAPPED
        parts = [(_INCREMENTS, variables), (starts, means)] if means else [(_INCREMENTS, variables)]
        # AVX-512 fills any lane from any other in one step. Elsewhere, broadcasts from memory and
        # blends are faster. The sums are the same either way.
        lanes = native_vector()
        if lanes == _WIDE_VECTOR:
            vectors = [load(part, n, 0, ir.VectorType(_DOUBLE, n)) for part, n in parts]
            picked = partial(_permuted, builder, reduce(partial(_joined, builder), vectors))
        else:
            loaded = [load(part, n, k, _DOUBLE) for part, n in parts for k in range(n)]
            picked = partial(_blended, builder, loaded)
        for begin in range(0, len(wanted), lanes):
            some = wanted[begin : begin + lanes]
            terms = [x.increments if x.start is None else (variables + x.start,) for x in some]
            factors = list(map(picked, _picks(terms, variables + means)))
            for part, powers in (
                (_WEIGHTS, [x.weights for x in some]),
                (_TIMES, [x.times for x in some]),
            ):
                for power in range(max(powers)):
                    value = load(part, 1, 0, ir.VectorType(_DOUBLE, 1))
                    factors.append(_permuted(builder, value, [int(n <= power) for n in powers]))
            product = reduce(builder.fmul, factors)
            offset = flat(cell_value, width, begin)
            where = _pointer(context, builder, table, table_value, offset, product.type)
            total = builder.fadd(builder.load(where, align=_DOUBLE_BYTES), product)
            builder.store(total, where, align=_DOUBLE_BYTES)
        return context.get_dummy_value()

    return types.void(table, types.uint64, types.uint64, batch, periods, given, orders), generate


def as_types(numbers: Iterable[int]) -> tuple[tuple[int, ...], ...]:
    """Spell some small numbers as the lengths of tuples, which Numba counts as part of a type."""
    return tuple((0,) * (number + 1) for number in numbers)


@intrinsic
def constants(_: Any, spelt: Any) -> Any:
    """Give the numbers that `as_types` has spelt, as constants of the compiled code."""
    kind = types.UniTuple(types.uint64, len(spelt))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        numbers = [context.get_constant(types.uint64, len(spelling) - 1) for spelling in spelt]
        return context.make_tuple(builder, kind, numbers)

    return kind(spelt), generate


@intrinsic
def copy_columns(
    _: Any, samples: Any, less: Any, first: Any, row: Any, spelt: Any, out: Any
) -> Any:
    """Copy some columns of `ROWS_IN_A_COPY` flat rows, from the row `first` on, as doubles.

    The same of `less` are subtracted, unless that is None. The columns are spelt `as_types`. A loop
    would gather them one by one, at half the speed.
    """
    columns = [len(spelling) - 1 for spelling in spelt]
    lanes = [n * len(row) + k for n in range(ROWS_IN_A_COPY) for k in columns]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, less_value, first_value, _, _, target = arguments
        whole = ir.VectorType(context.get_data_type(samples.dtype), ROWS_IN_A_COPY * len(row))
        doubles = ir.VectorType(_DOUBLE, len(lanes))

        def picked(array: Any) -> Any:
            offset = builder.mul(first_value, first_value.type(len(row)))
            where = _pointer(context, builder, samples, array, offset, whole)
            values = builder.load(where, align=_FLOAT_BYTES)
            mask = ir.VectorType(_INT32, len(lanes))(lanes)
            return builder.fpext(builder.shuffle_vector(values, values, mask), doubles)

        values = picked(source)
        if less != types.none:
            values = builder.fsub(values, picked(less_value))
        offset = builder.mul(first_value, first_value.type(len(columns)))
        where = _pointer(context, builder, out, target, offset, doubles)
        builder.store(values, where, align=_DOUBLE_BYTES)
        return context.get_dummy_value()

    return types.void(samples, less, types.uint64, row, spelt, out), generate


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
