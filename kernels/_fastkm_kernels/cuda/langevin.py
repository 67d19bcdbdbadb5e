"""Launching `langevin.cu`: the paths of a Langevin equation, one to a thread."""

import math
from typing import Any

import numpy as np
from numpy import float64, int64

from _fastkm_kernels.cpu import euler, euler_text, normals, paths
from _fastkm_kernels.cuda.device import Device
from _fastkm_kernels.cuda.translation import functions_in_c
from _fastkm_kernels.dynamics import Dynamics, Form, UserFunctions
from _fastkm_kernels.protocol import Array, PathError, Start
from _fastkm_kernels.rows import on_device

_TILE_VALUES = 16
"""The values of each path in a tile: a cache line of the device."""
_LAUNCH_DRAWS = 2**32
_LAUNCH_DRAWS_OF_A_PATH = 2**18
"""The most draws in one launch, in all and per path, so that Ctrl-C gets through."""
_DOUBLE_BYTES = 8
_FREE_BYTES_FOR_A_VALUE = 32
_FROM_THE_HOST = {
    normals: ["CELL_BITS", "TAIL_CELLS", "TAIL_NODES"],
    euler_text: ["NEGATIVE_PIVOT", "ZERO_PIVOT", "SQUARED_ASYMMETRY", "SQUARED_BESIDE_ZERO_PIVOT"],
}


def _tile_rows(form: Form) -> int:
    return max(_TILE_VALUES // form.width, 1)


def source_of(equation: UserFunctions) -> tuple[list[str], dict[str, object]]:
    """Give the parts of an equation's kernel, and its macros. No parameter's value is in them."""
    form = equation.form
    walls = [wall or (0.0, 0.0, False) for wall in form.walls or [None] * form.width]
    defines: dict[str, object] = {
        "K": form.width,
        "TILE_ROWS": _tile_rows(form),
        "HEUN": int(form.scheme == "heun"),
        "CLIP": int(form.clip),
        "WALLS": ", ".join(f"{{{lo!r}, {hi - lo!r}, {wraps:d}}}" for lo, hi, wraps in walls),
    }
    for module, names in _FROM_THE_HOST.items():
        defines |= {name: getattr(module, name) for name in names}
    return ["normals.cuh", functions_in_c(equation), "langevin.cu"], defines


def _explain_faults(model: Dynamics, start: Start, steps: int, points: Array) -> None:
    """Move a path that has turned to NaN again on the host, which raises with the cause."""
    for run in np.flatnonzero(~np.isfinite(points).all(axis=1)).tolist():
        point = start.run_states[run].view(float64).copy()
        paths.alone(model, run, start.keys[run], start.row, point, steps, None)
        # A chaotic path may get through on the host, if a function rounds differently there.
        raise PathError(
            euler.cause_of(euler_text.DIVERGED, point.size), run, start.row + steps, points[run]
        )


def move(device: Device, model: Dynamics, start: Start, steps: int, path: Any) -> Array:
    """Advance some paths, and return their run states. `path` may be on the host or the device."""
    cupy = device.cupy
    form = model.equation.form
    runs = len(start.keys)
    parts, defines = source_of(model.equation)
    kernel = device.kernel(parts, "move_paths", **defines)
    shared = _DOUBLE_BYTES * device.block * (_tile_rows(form) * form.width | 1)
    # The tables are widened here, as a device would flush their smallest floats to zero.
    tables = [np.asarray(x, float64) for x in (*normals.normal_tables(), [*model.params, 0])]
    constants = list(map(cupy.asarray, [np.ascontiguousarray(start.keys), *tables]))
    points = cupy.asarray(np.ascontiguousarray(start.run_states).view(float64))
    dt = model.dt / model.substeps

    draws = min(_LAUNCH_DRAWS // runs, _LAUNCH_DRAWS_OF_A_PATH)
    batch = max(draws // (model.substeps * form.width), 1)
    is_fetched = path is not None and not on_device(path)
    if is_fetched:
        room = device.free_bytes() // (_FREE_BYTES_FOR_A_VALUE * runs * form.width)
        batch = max(min(batch, room), 1)
    for done in range(0, steps, batch):
        rows = min(batch, steps - done)
        if is_fetched:
            out, stride = cupy.empty((runs, rows, form.width), float64), rows * form.width
        elif path is None:
            out, stride = cupy.empty(1, float64), 0
        else:
            out, stride = path.reshape(-1)[(1 + done) * form.width :], path.shape[2] * form.width
        counts = map(int64, (runs, start.row + done, rows, model.substeps))
        step = float64(dt), float64(math.sqrt(2 * dt))
        arguments = (*constants, points, *counts, *step, out, int64(stride))
        device.launch(kernel, -(-runs // device.block), arguments, shared)
        if is_fetched:
            path[0, :, 1 + done : 1 + done + rows] = out.get()
    ends = points.get()
    _explain_faults(model, start, steps, ends)
    return ends.view(int64)
