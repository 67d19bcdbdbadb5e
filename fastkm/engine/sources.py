"""Whatever a user hands over as data, as a source. This is the one place that tells kinds apart."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array, Backend
from fastkm.base import checks, limits
from fastkm.data import binning
from fastkm.data.axis import Axis
from fastkm.data.samples import as_samples
from fastkm.engine.driver import Driver
from fastkm.engine.measured import Measured
from fastkm.engine.protocols import Block, Reducer, Source, Totals


class Streamed(ABC):
    """Something that makes its own source, as a run does."""

    @abstractmethod
    def source(self, variables: Any = None) -> Source: ...


def as_source(
    data: Any,
    variables: Any = None,
    dt: float | None = None,
    widest: int = limits.VARIABLES,
    fewest: int = 2,
) -> Source:
    if isinstance(data, Source):
        source = data.select(variables).with_dt(dt)
    elif isinstance(data, Streamed):
        source = data.source(variables).with_dt(dt)
    else:
        source = Measured(**vars(as_samples(data, variables, dt, fewest)))
    checks.whole(len(source.labels.names), "The number of variables", 1, widest)
    return source


def joined(source: Source, gap: int) -> Array:
    """All rows as one float64 array, with `gap` missing rows between members and NaN for inf."""
    shape = source.size + gap * (source.members - 1), len(source.labels.names)
    limits.check_memory(16 * shape[0] * shape[1], "The data", "Use a part of them.")
    values, done = np.full(shape, np.nan), 0
    for block in Driver().blocks(source, span=2**20):
        rows, first = block.rows.host(0, block.size), done + gap * block.member
        if gap and block.rows.cuts.size:
            number = np.arange(block.size)
            values[first + number + gap * np.searchsorted(block.rows.cuts, number, "right")] = rows
        else:
            values[first : first + block.size] = rows
        done += block.size
    values[np.isinf(values)] = np.nan
    return values


class _Extremes(Reducer):
    def empty(self) -> Totals:
        return {"lo": np.inf, "hi": -np.inf}

    def of(self, block: Block, backend: Backend) -> Totals:
        return dict(zip(("lo", "hi"), backend.extremes(block.rows), strict=True))

    def merge(self, totals: Totals, later: Totals) -> Totals:
        return {
            "lo": np.minimum(totals["lo"], later["lo"]),
            "hi": np.maximum(totals["hi"], later["hi"]),
        }


def spans(source: Source, driver: Driver, constant: bool = False) -> Callable[[int], Axis]:
    """Each variable's whole range. Measured data are scanned once, and only if one is asked for.

    With `constant`, a variable that has a single value gets a narrow range around it.
    """
    scan = Driver(driver.backend, driver.threads, driver.progress, None, driver.client)
    extremes = cache(lambda: scan.run(source, _Extremes())[0])

    def span(k: int) -> Axis:
        if known := source.span(k):
            return known
        lo, hi = source.extremes(k) or (extremes()["lo"][k], extremes()["hi"][k])
        room = 1e-6 * (abs(lo) or 1) if constant and lo == hi else 0
        return binning.spanning(source.labels.names[k], lo - room, hi + room)

    return span
