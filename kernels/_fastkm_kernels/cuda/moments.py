"""Launching `moments.cu`: the extremes of an array, and sums of increments."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import float64, int32, int64, uint32

from _fastkm_kernels.cuda.device import Device
from _fastkm_kernels.grid import grid_for
from _fastkm_kernels.protocol import Array, Binning, Columns, Plan, Product, RowError, Sums
from _fastkm_kernels.rows import Rows, SideBySide, on_device

FILES = "columns.cuh", "bins.cuh", "moments.cu"
RUN = 15
"""The consecutive pairs that a thread of moments.cu sums. An odd number avoids bank conflicts."""
_MOST_SHARED_BYTES = 75_000
"""The shared memory of a block. Three fit a multiprocessor of an H100, and two of an A100."""
_LAUNCH_SUMS = 2**28
"""The additions in one launch: few enough that Ctrl-C gets through."""
_FREE_BYTES_FOR_A_VALUE = 32
"""A chunk of float64 takes at most a quarter of the free memory."""
ANY_EDGES = np.array([0.0, 1.0])
_DOUBLE_BYTES = 8
_CELL_NUMBER_BYTES = 4


class DeviceSamples(NamedTuple):
    """Rows on a device, as `moments.cu` takes them. An array has no use for the last two."""

    values: Any
    states: Any
    places: Any


def _products_code(products: Sequence[Product]) -> str:
    """Write C that sets each product p. One of several increments goes on from an earlier one."""
    statements = []
    for m, product in enumerate(products):
        earlier = product._replace(increments=product.increments[:-1])
        if len(product.increments) > 1 and earlier in products:
            factors = [f"p[{products.index(earlier)}]", f"d[{product.increments[-1]}]"]
        else:
            factors = [f"d[{k}]" for k in product.increments]
            factors += [] if product.start is None else [f"s[{product.start}]"]
            factors += ["w"] * product.weights + ["duration"] * product.times
        statements.append(f"p[{m}] = {' * '.join(factors) or 1}")
    return "; ".join(statements)


def defines_for(
    plan: Plan, width: int, single: bool = False, decoded: bool = False
) -> dict[str, object]:
    """Give the macros of moments.cu for rows of this width. `single` is for samples of float32."""
    every = tuple(range(width))
    columns = plan.columns or Columns(every, every)

    def listed(numbers: Sequence[float]) -> str:
        return ", ".join(map(repr, [*numbers, 0]))  # C has no empty arrays

    return {
        "SAMPLE": "float" if single else "double",
        "DECODED": int(decoded),
        "BY_STATE": int(not plan.given_periods),
        "COLUMNS": width,
        "K": len(plan.periods),
        "G": len(plan.given_periods),
        "VARIABLES": listed(columns.variables),
        "GIVEN": listed(columns.given),
        "WEIGHTS": -1 if columns.weights is None else columns.weights,
        "TIMES": -1 if columns.times is None else columns.times,
        "PERIODS": listed(list(map(float, plan.periods))),
        "GIVEN_PERIODS": listed(list(map(float, plan.given_periods))),
        "WIDTH": plan.width,
        "RUN": RUN,
        "PRODUCTS(p, d, s, w, duration)": _products_code([Product(), *plan.products]),
    }


def grid_arrays(edges: Sequence[Array]) -> list[Array]:
    """The limits, layout, edges and guide that `bins.cuh` takes."""
    grid = grid_for(edges)
    limits = np.column_stack([grid.lo, grid.hi, grid.scale, grid.sure])
    layout = np.column_stack([grid.bins, grid.first_edge, grid.first_guide])
    return [limits, layout.astype(np.int64), grid.edges, grid.guide]


def _uploaded(device: Device, rows: Rows, begin: int, end: int) -> Any:
    """Rows as a contiguous device array. A CuPy array never leaves the device."""
    cupy = device.cupy
    if rows.device_array is None:
        return cupy.asarray(rows.host(begin, end))
    if rows.whole and not isinstance(rows.array, SideBySide):
        return cupy.ascontiguousarray(rows.array[begin:end], rows.dtype)
    out = cupy.empty((min(end, len(rows)) - begin, len(rows.columns)), rows.dtype)
    for position in range(len(rows.columns)):
        alone = rows.only([position])
        if on_device(alone.array):
            out[:, position] = alone.array[begin:end, alone.columns[0]]
        else:
            out[:, position] = cupy.asarray(alone.host(begin, end)[:, 0])
    return out


def _fitting_rows(device: Device, rows: Rows) -> int:
    return max(1, device.free_bytes() // (_FREE_BYTES_FOR_A_VALUE * len(rows.columns)))


def _blocks(device: Device, kernel: Any, shared: int, rows: int) -> int:
    """A thread for each `RUN` of rows, but no more than run at once: they loop over the rest."""
    wanted = -(-rows // (RUN * device.block))
    return max(1, min(wanted, device.resident(kernel, shared)))


class SumTables:
    """One binning on the device. `kind` is the rest of `defines_for`."""

    def __init__(self, device: Device, binning: Binning, starts: int, **kind: Any) -> None:
        self.device = device
        self.plan = binning.plan
        self.sums = binning.sums
        self.grid = [device.cupy.asarray(array) for array in grid_arrays(binning.edges)]
        self.kernel = device.kernel(FILES, "add_pairs", **defines_for(self.plan, **kind))

        # Shared memory holds the cells of a block's tile, and as many slots for sums as fit.
        self.cells = self.sums.counts.shape[1]
        self.width = self.plan.width
        tile_bytes = _CELL_NUMBER_BYTES * device.block * RUN
        slot_bytes = _DOUBLE_BYTES * self.width + _CELL_NUMBER_BYTES
        room = min(device.shared_bytes, _MOST_SHARED_BYTES) - tile_bytes
        self.slots = min(self.cells, room // slot_bytes)
        self.shared = tile_bytes + self.slots * slot_bytes
        blocks = _blocks(device, self.kernel, self.shared, starts)
        self.copies = device.copies(_DOUBLE_BYTES * self.cells * self.width, blocks)
        shape = len(self.plan.lags), self.copies, self.cells, self.width
        self.tables = device.cupy.zeros(shape, np.float64)
        self.faults = device.cupy.zeros(1, uint32)

    def add(
        self, samples: DeviceSamples, rows: int, starts: int, cuts: Any, cut_count: int
    ) -> None:
        max_step = self.plan.columns.max_step if self.plan.columns else np.inf
        for number, lag in enumerate(self.plan.lags):
            arguments = (
                *samples,
                *map(int64, (rows, starts, lag)),
                float64(lag * max_step),
                cuts,
                int64(cut_count),
                *self.grid,
                self.tables[number],
                uint32(self.cells),
                int32(self.copies),
                uint32(self.slots),
                self.faults,
            )
            blocks = _blocks(self.device, self.kernel, self.shared, starts)
            self.device.launch(self.kernel, blocks, arguments, self.shared)

    def fetch(self) -> None:
        total = self.tables.get().sum(axis=1)
        self.sums.absorb(Sums(total[:, :, 0].astype(np.int64), total[:, :, 1:]))


def _explain_fault(plan: Plan, rows: Rows, begin: int, end: int) -> None:
    """Go through these rows again on the host, which raises with the first bad weight or time."""
    from _fastkm_kernels.cpu import sums

    one_bin = [ANY_EDGES] * len(plan.given_periods)
    try:
        sums.add_rows(
            rows.between(begin, end), end - begin, Binning(one_bin, plan, Sums.zeros(plan, 1)), 1
        )
    except RowError as error:
        cause, row = error.args
        raise RowError(cause, begin + row) from None


def add_chunks(
    tables: Sequence[SumTables],
    rows: Rows,
    starts: int,
    most_rows: int,
    samples_of: Callable[[int, int], DeviceSamples],
) -> None:
    """Take the rows through all tables, a chunk at a time, and add those to their sums."""
    cupy = tables[0].device.cupy
    overlap = max(table.plan.lags[-1] for table in tables)
    chunk = max(1, min(most_rows, _LAUNCH_SUMS // max(table.width for table in tables)))
    for first in range(0, starts, chunk):
        size = min(chunk, starts - first)
        end = min(first + size + overlap, len(rows))
        samples = samples_of(first, end)
        cuts = rows.cuts_in(first, end)
        never_empty = cupy.asarray(np.append(cuts, 0).astype(np.int64))
        for table in tables:
            table.add(samples, end - first, size, never_empty, cuts.size)
        if tables[0].plan.columns and tables[0].faults.get()[0]:
            _explain_fault(tables[0].plan, rows, first, end)
    for table in tables:
        table.fetch()


def add_rows(device: Device, rows: Rows, starts: int, binnings: Sequence[Binning]) -> None:
    """Add rows to all the binnings, uploading each chunk once."""
    kind = {"width": len(rows.columns), "single": rows.dtype == np.float32}
    tables = [SumTables(device, binning, starts, **kind) for binning in binnings]
    no_states = device.cupy.zeros(1, np.int32)
    no_places = device.cupy.zeros(1, np.int64)

    def uploaded(begin: int, end: int) -> DeviceSamples:
        return DeviceSamples(_uploaded(device, rows, begin, end), no_states, no_places)

    add_chunks(tables, rows, starts, _fitting_rows(device, rows), uploaded)


def extremes(device: Device, rows: Rows) -> tuple[Array, Array]:
    width = len(rows.columns)
    # The whole file is compiled, but this kernel uses nothing of the plan.
    plan = Plan((1,), 1, (0.0,), (0.0,), Columns((0,), (0,)))
    defines = defines_for(plan, width, single=rows.dtype == np.float32)
    kernel = device.kernel(FILES, "extremes", **defines)
    chunk = min(_fitting_rows(device, rows), _LAUNCH_SUMS // width)
    shared = 2 * _DOUBLE_BYTES * device.block  # a minimum and a maximum for each thread
    lo = np.full(width, np.inf)
    hi = np.full(width, -np.inf)
    for begin in range(0, len(rows), chunk):
        samples = _uploaded(device, rows, begin, begin + chunk)
        blocks = _blocks(device, kernel, shared, samples.shape[0])
        out = device.cupy.empty((blocks, width, 2), np.float64)
        device.launch(kernel, blocks, (samples, int64(samples.shape[0]), out), shared)
        by_block = out.get()
        lo = np.minimum(lo, by_block[:, :, 0].min(axis=0))
        hi = np.maximum(hi, by_block[:, :, 1].max(axis=0))
    return lo, hi
