"""Support for files that earlier releases saved. The rest of fastkm knows only current formats.

A saved model or result is upgraded as plain data. A checkpoint cannot be upgraded, because it holds
only digests of its job. Instead, the current job's identity is written as the old release would
have written it, and the two are compared. Sources, walkers and reducers belong to higher layers,
so they are typed as `Any` here.
"""

import os
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields, replace
from hashlib import sha256
from numbers import Number
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.dynamics import Form
from _fastkm_kernels.protocol import Array
from _fastkm_kernels.rows import Rows
from _fastkm_kernels.steering import SEASON_BITS
from fastkm.base import checks
from fastkm.base.diagnostics import warn

Header = dict[str, Any]

# Seals

SEALED_PART = {
    ("fastkm-steered", 1): "model",
    ("fastkm-coupled", 1): "model",
    ("fastkm-equation", 1): "equation",
    ("fastkm-checkpoint", 1): "progress",
}
"""The formats whose seal covers only one entry of the header. All others seal the whole header."""
ONCE_UNSEALED = {
    ("fastkm-model", 1),
    ("fastkm-coefficients", 1),
    ("fastkm-sweep", 1),
    ("fastkm-checkpoint", 1),
}
"""The formats that early releases wrote without a seal."""

# Models and results

_UNWEIGHTED = {"weighted": False, "timed": False, "weight_memory": 1}


def upgraded(
    kind: str, header: Header, arrays: dict[str, Array]
) -> tuple[Header, dict[str, Array]]:
    """Fill in the header entries and arrays that the file's release did not write yet."""
    is_version_1 = header["version"] == 1
    if kind == "model" and header["account"]:
        header = header | {"account": {"inflation": []} | header["account"]}
    elif kind == "coefficients":
        header = _UNWEIGHTED | header
    elif kind == "sweep":
        header = header | {"results": [_UNWEIGHTED | result for result in header["results"]]}
    elif kind in ("steered", "coupled") and is_version_1:  # no yearly draws and no covariate
        prefix = "driver." if kind == "coupled" else ""
        header = header | {"model": header["model"] | {"covariate": None}}
        climate = {"years": np.zeros((0, 2**SEASON_BITS), np.int32), "errors": np.zeros(0)}
        arrays = arrays | {prefix + name: array for name, array in climate.items()}
    elif kind == "equation" and is_version_1:
        zeros = [0] * len(arrays["ranges"])
        later = {"centred": None, "doubts": (), "periods": zeros, "centre": zeros}
        header = header | {"equation": later | header["equation"]}
    return header, arrays


def upgraded_bench(content: Header) -> Header:
    """Complete the earliest form of bench.json, which has no date and only median timings."""
    timings = [
        dict.fromkeys(("fastest", "slowest"), timing["seconds"]) | timing
        for timing in content["timings"]
    ]
    return {"date": "", "work": ""} | content | {"timings": timings}


# Checkpoints of version 2


def resuming(walker: Any, saved: Header) -> Any:
    """Return the walker that continues a run as the release that wrote `saved` would have."""
    if hasattr(walker, "functions") and "model" in saved and not saved.get("scheme"):
        if walker.functions.form.scheme != "euler":
            warn(
                "euler-checkpoint",
                "The checkpoint is from a fastkm that integrated by Euler's rule, so the job goes "
                'on with scheme="euler". For the more accurate default, use another checkpoint.',
            )
        functions = walker.functions.by_euler()
        substeps = walker.known_as.unnamed_substeps
        return replace(walker, functions=functions, substeps=substeps, job=None, resumes_euler=True)
    # The members of a forecast once shared their covariate.
    if hasattr(walker, "climate") and walker.climate.analogues is not None:
        shared = walker.with_climate(analogues=None)
        return shared if saved.get("model") == shared.digest() else walker
    return walker


_FEWEST_IN_A_UNION = 4


def sweep_groups(
    grids: Sequence[Any], order: list[int], union: Callable[[Sequence[Any]], Any]
) -> Iterator[tuple[Any, list[int]]]:
    """Yield each grid that a sweep once summed on, and the positions of the binnings it served.

    Consecutive binnings in `order` shared one grid for as long as they had a `union`.
    """
    while order:
        ahead = [grids[position] for position in order]
        count = 1
        step = len(ahead)
        while step:
            if count + step <= len(ahead) + 1 and union(ahead[: count + step]):
                count += step
            step //= 2
        served, order = order[:count], order[count:]
        if len(served) >= _FEWEST_IN_A_UNION and (joint := union(ahead[:count])):
            yield joint, served
        else:
            yield from ((grids[position], [position]) for position in served)


# Checkpoints of version 1


class Vague(NamedTuple):
    """An entry of an identity that would be the same for some other jobs too."""

    entry: Any


def _names(code: CodeType) -> list[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return [*code.co_names, *(name for names in inner for name in names)]


def _is_named_in_full(value: Any) -> bool:
    home = getattr(value, "__module__", None) or ""
    return isinstance(value, np.ufunc | BuiltinFunctionType) or home.startswith("numpy")


class _Reader:
    """Version 1's digest of a function. It knew other objects by name, and could miss a change."""

    def __init__(self) -> None:
        self.is_vague = False

    def parts(self, value: Any, names: Sequence[str], seen: set[int]) -> Iterator[Any]:
        value = getattr(value, "py_func", value)
        if isinstance(value, np.ndarray):
            yield value.shape, str(value.dtype), sha256(value.tobytes()).hexdigest()
        elif isinstance(value, tuple | list):
            items = [list(self.parts(item, names, seen)) for item in value]
            yield getattr(value, "_fields", None), items
        elif isinstance(value, CodeType):
            yield value.co_code, value.co_names, value.co_argcount
            yield from self.parts(value.co_consts, names, seen)
        elif isinstance(value, FunctionType | ModuleType):
            yield from self._of_namespace(value, names, seen)
        elif isinstance(value, Number | str | bytes | None):
            yield value
        else:
            self.is_vague |= not _is_named_in_full(value)
            yield getattr(value, "__name__", None) or repr(value)

    def _of_namespace(self, value: Any, names: Sequence[str], seen: set[int]) -> Iterator[Any]:
        within = seen | {id(value)}
        if id(value) in seen:
            yield value.__name__
        elif isinstance(value, ModuleType):
            used = [vars(value)[name] for name in names if name in vars(value)]
            yield value.__name__, *self.parts(used, names, within)
        elif (value.__module__ or "").startswith("_fastkm_kernels"):
            yield value.__name__
        else:
            code_names = _names(value.__code__)
            used = [value.__globals__[name] for name in code_names if name in value.__globals__]
            used += [value.__code__, value.__defaults__]
            used += [cell.cell_contents for cell in value.__closure__ or () if cell != CellType()]
            yield from self.parts(used, code_names, within)


class Fingerprint:
    """The hash by which version 1 identified some functions, with the values that they read now."""

    def __init__(self, functions: Sequence[Callable[..., Any]]) -> None:
        reader = _Reader()
        parts = list(reader.parts(list(functions), (), set()))
        self._hashed = sha256(repr(parts).encode()).hexdigest()
        self._is_vague = reader.is_vague

    def entry(self, form: Form, dt: float, substeps: int) -> str | Vague:
        width = form.width if form.takes_points else 0
        entry = repr(((self._hashed, width, form.walls, form.clip), dt, substeps))
        return Vague(entry) if self._is_vague else entry


_MANY_MAPPED = 2**28
_MANY_DECODED = 2**24
"""The most values that were read in full, from a memory map or a store. More were sampled."""
_SAMPLES = 16
_SAMPLE_VALUES = 2**16


def _checksum(parts: Sequence[Rows]) -> str | Vague:
    """Return version 1's checksum of data. A long part enters by samples and its file's mtime."""
    crc = 0
    is_vague = False
    for part in parts:
        is_lazy = hasattr(part.array, "window")
        is_long = len(part) * len(part.columns) > (_MANY_DECODED if is_lazy else _MANY_MAPPED)
        size = max(_SAMPLE_VALUES // len(part.columns), 1)
        if is_long:
            array = part.array.arrays[0] if is_lazy else part.array
            name = getattr(getattr(array, "file", array), "filename", None)
            if isinstance(name, str | os.PathLike) and os.path.isfile(name):
                crc = zlib.crc32(str(os.stat(name).st_mtime_ns).encode(), crc)
            else:
                is_vague = True
        firsts = range(0, len(part), len(part) // _SAMPLES if is_long else size)
        for first in [*firsts, max(len(part) - size, 0)]:
            crc = zlib.crc32(part.host(first, first + size).tobytes(), crc)
        crc = zlib.crc32(part.cuts.tobytes(), crc)
    return Vague(f"{crc:08x}") if is_vague else f"{crc:08x}"


def _source_entries(source: Any) -> Header:
    if not source.is_simulated:
        start = str(source.begins[0])
        is_vague = len(set(source.begins)) > 1
        return {"array": _checksum(source.parts), "start": Vague(start) if is_vague else start}
    walker = source.walker
    if not hasattr(walker, "functions"):
        return {}
    return {
        "model": walker.known_as.fingerprint.entry(
            walker.functions.form, walker.dt, walker.substeps
        ),
        "stream": source.streams.start,
        "choice of variables": source.labels.names,
    }


def _statistics_entries(reducer: Any) -> Header:
    shown = checks.listed(reducer.statistics, len(reducer.statistics))
    settings = (repr(getattr(x, field.name)) for x in reducer.statistics for field in fields(x))
    # The repr of an array is rounded, and cut short if it is long.
    is_vague = any("array(" in setting or "from_edges(" in setting for setting in settings)
    return {
        "set of statistics": Vague(shown) if is_vague else shown,
        "choice of variables": str(reducer.labels.names),
        "time step": str(reducer.labels.dt),
        "range of values": None,
        # Its totals took a circular variable for a plain one, so they cannot be continued.
        "treatment of circular variables": "wrapped" if reducer.wraps else None,
    }


def identity_in(header: Header, identity: Header, source: Any, reducer: Any) -> Header:
    """Return a job's identity as the release that wrote this checkpoint would have written it."""
    if header["version"] > 1:
        return identity
    identity = identity | _source_entries(source)
    if identity["kind of job"] == "statistics":
        return identity | _statistics_entries(reducer)
    if identity["kind of job"] == "series":
        return identity | {"choice of variables": None, "labelling": None}
    return identity


def warn_if_vague(identity: Header, path: Any) -> None:
    """Warn if a checkpoint that is resumed could belong to a slightly different job."""
    if vague := [what for what, entry in identity.items() if isinstance(entry, Vague)]:
        warn(
            "vague-checkpoint",
            f"The checkpoint {os.fspath(path)} is from an earlier fastkm, which recorded only part "
            f"of the {' and the '.join(vague)}. It is resumed. If that has changed since, delete "
            "it and run again.",
        )


def cursor_in(header: Header, source: Any) -> Any:
    """Return the cursor of a checkpoint of any version."""
    progress = header["progress"]
    if header["version"] > 1 or "carry" in progress:
        at = progress["rows"] if header["version"] == 1 and "at" not in progress else progress["at"]
        return source.stored_cursor(at, progress["carry"])
    # A plain chain's checkpoint held a state index in place of a run state, in one of two layouts.
    state = [progress["state"]]
    if "at" in progress:  # this counted transitions: one fewer per member than rows
        moves = checks.whole(progress["at"], "its position", 0, source.pairs(1))
        return source.stored_cursor(moves + moves // max(source.steps - 1, 1), state)
    rows = checks.whole(progress["rows"], "its position", 0, source.size)
    if rows % source.steps == 0:
        return source.stored_cursor(rows, state)
    return source.advanced(
        source.stored_cursor(rows - 1, state), 1
    )  # the state was of the last row
