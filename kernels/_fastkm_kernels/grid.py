"""Bin edges, prepared so that kernels can find a bin by arithmetic and still match the edges."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from math import prod
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array


class Grid(NamedTuple):
    """Tuples hold one entry per axis. `edges` and `guide` hold all the axes, end to end."""

    lo: tuple[float, ...]
    hi: tuple[float, ...]
    scale: tuple[float, ...]
    """(x - lo) * scale is a position in guide cells, which on an even axis are the bins."""
    sure: tuple[float, ...]
    """A position closer than this to the middle of its cell needs no look at the edges."""
    bins: tuple[int, ...]
    first_edge: tuple[int, ...]
    first_guide: tuple[int, ...]
    edges: Array
    guide: Array
    """Per guide cell, the lowest bin that a value in it can have."""
    even: bool

    @property
    def cells(self) -> int:
        return prod(self.bins)


def _prepared(edges: Array) -> tuple[float, float, Array]:
    """An axis's scale, sure distance and guide."""
    bins, offsets = edges.size - 1, edges - edges[0]
    scale = float(bins / offsets[-1])
    # The position never falls as x grows, so its error at the edges bounds it everywhere.
    error = float(np.abs(offsets * scale - np.arange(bins + 1)).max())
    if error <= 0.01:
        return scale, 0.5 - error - 1e-15, np.maximum(np.arange(-1, bins), 0)
    narrowest = max(np.diff(edges).min() / offsets[-1], 2.0**-12)
    cells = max(int(1 / narrowest), 4 * bins)
    scale = float(cells / offsets[-1])
    first_cells = np.minimum(offsets[1:-1] * scale, cells).astype(np.int64) + 1
    return scale, 0.0, np.repeat(np.arange(bins), np.diff(first_cells, prepend=0, append=cells + 1))


def grid_for(axes: Sequence[Array]) -> Grid:
    if sum(map(len, axes)) > 2**12:
        return _grid(axes)
    return _remembered(tuple(edges.tobytes() for edges in axes))


@lru_cache(maxsize=64)
def _remembered(axes: tuple[bytes, ...]) -> Grid:
    return _grid([np.frombuffer(edges) for edges in axes])


def _grid(axes: Sequence[Array]) -> Grid:
    scales, sures, guides = zip(*map(_prepared, axes), strict=True)
    return Grid(
        tuple(float(edges[0]) for edges in axes),
        tuple(float(edges[-1]) for edges in axes),
        scales,
        sures,
        tuple(edges.size - 1 for edges in axes),
        tuple(accumulate(map(len, axes[:-1]), initial=0)),
        tuple(accumulate(map(len, guides[:-1]), initial=0)),
        np.concatenate(axes),
        np.concatenate(guides).astype(np.uint32),
        all(sures),
    )
