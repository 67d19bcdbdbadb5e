"""Bin edges, prepared so that kernels can find a bin by arithmetic and still match the edges."""

from collections.abc import Sequence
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
        return int(np.prod(self.bins))


def grid_for(axes: Sequence[Array]) -> Grid:
    scales, sures, guides = [], [], []
    for edges in axes:
        bins, offsets = edges.size - 1, edges - edges[0]
        cells = bins
        # The position never falls as x grows, so its error at the edges bounds it everywhere.
        error = float(np.abs(offsets * (bins / offsets[-1]) - np.arange(bins + 1)).max())
        if error > 0.01:
            cells = max(1024, min(16 * bins, 2**22))
        scale = float(cells / offsets[-1])
        below = np.searchsorted(offsets * scale, np.arange(cells + 1), side="left") - 1
        scales.append(scale)
        sures.append(0.5 - error - 1e-15 if error <= 0.01 else 0.0)
        guides.append(np.clip(below, 0, bins - 1).astype(np.uint32))
    return Grid(
        tuple(float(edges[0]) for edges in axes),
        tuple(float(edges[-1]) for edges in axes),
        tuple(scales),
        tuple(sures),
        tuple(edges.size - 1 for edges in axes),
        tuple(np.cumsum([0, *map(len, axes[:-1])]).tolist()),
        tuple(np.cumsum([0, *map(len, guides[:-1])]).tolist()),
        np.concatenate(axes),
        np.concatenate(guides),
        all(sures),
    )
