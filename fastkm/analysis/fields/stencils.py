"""The rates of jumps between the cells of an even grid that have a given drift and diffusion.

Jumps to the nearest cells alone would need negative rates where the noises are strongly correlated.
Selling's decomposition writes any diffusion matrix as a sum of D_e e e', with no negative D_e,
over a few whole vectors e (Bonnans, Bonnet and Mirebeau, 2021). Along each e, the rates are
those of Scharfetter and Gummel (1969), which stay positive for any drift.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.data.axis import Axis, shape_of

_LEAST_SPREAD = 1e-9
"""The diffusion added, relative to a cell's drift, so that a variable without noise still moves."""
_MOST_REDUCTIONS = 1000
_MOST_CHANGE = 1.5
"""The change of ln det D along a jump, up to which the force is averaged over both ends."""


def _selling(diffusion: Array) -> tuple[Array, Array]:
    """Give the sizes D_e (cells x vectors) and the vectors e (cells x vectors x K).

    K + 1 whole vectors that add up to 0 are changed until, under D, no two make an acute angle.
    """
    cells, width, _ = diffusion.shape
    if width == 1:
        return diffusion[:, 0], np.ones((cells, 1, 1), int)
    base = np.tile(np.vstack([np.eye(width, dtype=int), -np.ones(width, int)]), (cells, 1, 1))
    pairs = list(combinations(range(width + 1), 2))
    others = [[k for k in range(width + 1) if k not in pair] for pair in pairs]

    def product(i: int, j: int, at: Any = slice(None)) -> Array:
        return np.einsum("ca,cab,cb->c", base[at, i], diffusion[at], base[at, j])

    changing = np.arange(cells)
    for _ in range(_MOST_REDUCTIONS):
        changed = []
        for (i, j), rest in zip(pairs, others, strict=True):
            acute = changing[product(i, j, changing) > 0]
            base[acute[:, None], rest] += (2 if width == 2 else 1) * base[acute, i][:, None]
            base[acute, i] *= -1
            changed.append(acute)
        changing = np.unique(np.concatenate(changed))
        if not changing.size:
            break
    # Each vector is perpendicular to those of the base that are not in its pair.
    vectors = [
        base[:, rest[0], ::-1] * [-1, 1] if width == 2 else np.cross(*base[:, rest].swapaxes(0, 1))
        for rest in others
    ]
    return np.stack([-product(i, j) for i, j in pairs], axis=1).clip(0), np.stack(vectors, axis=1)


def _jumps(axes: Sequence[Axis], sizes: Array, vectors: Array) -> tuple[Array, Array, Array, Array]:
    """List the jumps along and against each vector: their cells, targets, vectors and sizes."""
    shape = shape_of(axes)
    cell, which = np.nonzero(sizes)
    cell, jump = np.tile(cell, 2), np.concatenate([vectors[cell, which], -vectors[cell, which]])
    size = np.tile(sizes[sizes > 0], 2)
    end = np.column_stack(np.unravel_index(cell, shape)) + jump
    end = np.where([axis.circular for axis in axes], end % shape, end)
    inside = ((end >= 0) & (end < shape)).all(axis=1)
    target = np.asarray(np.ravel_multi_index(tuple(end[inside].T), shape))
    return cell[inside], target, jump[inside], size[inside]


def rates(axes: Sequence[Axis], drift: Array, diffusion: Array) -> Any:
    """Give the sparse rates between cells, in C order. No jump passes an end that reflects."""
    from scipy import sparse
    from scipy.special import exprel

    shape = np.array(shape_of(axes))
    widths = np.array([axis.widths.mean() for axis in axes])
    drift = drift / widths
    diffusion = diffusion / np.outer(widths, widths)
    # The added diffusion keeps the vectors shorter than the grid, and fades on a finer one.
    largest = np.trace(diffusion, axis1=1, axis2=2)
    added = _LEAST_SPREAD * np.abs(drift).max(axis=1) + np.finfo(float).tiny ** 0.25
    lacking = largest / shape.min() ** 2 - np.linalg.eigvalsh(diffusion)[:, 0]
    diffusion = diffusion + (added + lacking.clip(0))[:, None, None] * np.eye(len(axes))
    force = np.linalg.solve(diffusion, drift[:, :, None])[:, :, 0]

    sizes, vectors = _selling(diffusion)
    cell, target, jump, size = _jumps(axes, sizes, vectors)
    # In a corner, long jumps may all lead outside. Short ones both ways keep it connected.
    is_cut_off = np.bincount(cell, size, len(sizes)) < sizes.sum(axis=1) / 2
    if len(axes) > 1 and is_cut_off.any():
        unit_vectors = np.tile(np.eye(len(axes), dtype=int), (len(sizes), 1, 1))
        least = np.linalg.eigvalsh(diffusion)[:, :1] * is_cut_off[:, None]
        first, second, step, amount = _jumps(axes, least.repeat(len(axes), axis=1), unit_vectors)
        cell, target = (
            np.concatenate([cell, first, second]),
            np.concatenate([target, second, first]),
        )
        jump, size = np.concatenate([jump, step, -step]), np.concatenate([size, amount, amount])
    # The mean force over the jump makes the density right to second order. Where the diffusion
    # changes much on the way, as it does beside a zero, only the force at the start is of use.
    start, finish = ((force[at] * jump).sum(axis=1) for at in (cell, target))
    _, volumes = np.linalg.slogdet(diffusion)
    is_alike = np.abs(volumes[target] - volumes[cell]) < _MOST_CHANGE
    work = np.where(is_alike, (start + finish) / 2, start)
    matrix = sparse.csr_array((size / exprel(-work), (cell, target)), (shape.prod(),) * 2)
    matrix.setdiag(0)
    return matrix
