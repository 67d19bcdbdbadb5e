"""A 1-D equation whose exact step has the measured mean and variance, however coarse it is."""

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.equations.clouds import Bins
from fastkm.analysis.equations.dynkin import Fit, unexplained
from fastkm.analysis.equations.subsets import Sparse, restricted, sparsest
from fastkm.analysis.equations.terms import Library

_NODES, _MARGIN = 100, 0.1
_ROUNDS, _PARTS = 20, 2**16


class _Step:
    """The generator by central differences, on a grid that reflects beyond the data."""

    def __init__(self, bins: Bins, libraries: tuple[Library, Library]) -> None:
        self.bins, x = bins, bins.points[:, 0]
        self.grid = x.min() + np.ptp(x) * np.linspace(-_MARGIN, 1 + _MARGIN, _NODES)
        inside = np.clip(self.grid, x.min(), x.max())[:, None]
        self.fields = [library.at(inside) for library in libraries]
        self.measured = bins.moment(1, 0, 1), bins.moment(1, 0, 2)

    def moments(self, sizes: Array) -> tuple[Array, Array]:
        """The mean and variance of the step from each bin."""
        from scipy.interpolate import CubicSpline

        count, width = self.fields[0].shape[1], self.grid[1] - self.grid[0]
        h, d = self.fields[0] @ sizes[:count] / (2 * width), self.fields[1] @ sizes[count:]
        d = np.maximum(d / width**2, 0.1 * abs(h))
        rates = np.diag((d + h)[:-1], 1) + np.diag((d - h)[1:], -1)
        # At this size scipy's expm takes five times as long, as its threads meet NumPy's.
        short = (rates - np.diag(rates.sum(axis=1))) * self.bins.dt / _PARTS
        with np.errstate(all="ignore"):
            chances = np.linalg.matrix_power(np.eye(_NODES) + short + short @ short / 2, _PARTS)
        steps = self.grid - self.grid[:, None]
        chances = np.nan_to_num(chances).clip(-2, 2)
        mean = (chances * steps).sum(axis=1)
        both = [mean, (chances * steps**2).sum(axis=1) - mean**2]
        return tuple(CubicSpline(self.grid, both, axis=1)(self.bins.points[:, 0]))

    def fitted(self, columns: Array, sizes: Array) -> tuple[Array, Array, float]:
        """Gauss-Newton within the span of some orthonormal columns: sizes, precision and misfit."""
        bins, (one, two) = self.bins, self.measured
        sizes, nudge = columns @ (columns.T @ sizes), 1e-6 * np.linalg.norm(sizes)
        for _ in range(_ROUNDS):
            mean, variance = self.moments(sizes)
            squares = two - 2 * one * mean + mean**2
            safe = np.maximum(variance, 0.1 * bins.pooled(squares))
            spread = np.concatenate([safe, 2 * safe**2])
            weights = np.sqrt(np.tile(bins.counts, 2) / spread)
            target, now = np.concatenate([one, squares]), np.concatenate([mean, variance])
            nudged = [np.concatenate(self.moments(sizes + nudge * own)) for own in columns.T]
            slopes, left = ((nudged - now) * weights / nudge).T, (target - now) * weights
            move = np.linalg.lstsq(slopes, left, rcond=None)[0]
            if np.sum((slopes @ move) ** 2) < 0.01:
                break
            for share in 0.5 ** np.arange(8):
                tried = sizes + share * columns @ move
                if (
                    np.sum(((target - np.concatenate(self.moments(tried))) * weights) ** 2)
                    < left @ left
                ):
                    sizes = tried
                    break
            else:
                break
        parts = zip(*(np.split(x, 2) for x in (target, now, spread)), strict=True)
        return sizes, slopes.T @ slopes, max(unexplained(bins, a, b, c, 0) for a, b, c in parts)


def exact_step(bins: Bins, guess: Fit) -> Fit:
    """Choose the terms from a fit with all of them, and fit those again."""
    from scipy.linalg import block_diag

    guesses = guess.drift[0], guess.diffusion[0, 0]
    libraries = guesses[0].library, guesses[1].library
    step, count = _Step(bins, libraries), len(libraries[0].terms)
    parts = slice(count), slice(count, None)
    level = bins.pooled(step.measured[1]) / (2 * bins.dt) + 0 * bins.counts
    sizes = np.append(
        bins.projected(step.measured[0] / bins.dt, libraries[0]),
        bins.projected(level, libraries[1]),
    )
    sizes, precision, _ = step.fitted(np.eye(sizes.size), sizes)
    covariance = np.linalg.pinv(precision, 1e-14, hermitian=True)
    found: list[Sparse] = [
        sparsest(library, sizes[own], covariance[own, own])
        for library, own in zip(libraries, parts, strict=True)
    ]
    if not found[1].kept:
        return guess._replace(misfit=1.0)
    columns = block_diag(*(np.linalg.qr(x.library.columns[:, x.kept])[0] for x in found))
    sizes, precision, misfit = step.fitted(columns, np.append(*(x.orthonormal for x in found)))
    covariance = columns @ np.linalg.pinv(precision, 1e-14, hermitian=True) @ columns.T
    covariance += (np.eye(sizes.size) - columns @ columns.T) * covariance.trace()
    h, d = (
        restricted(x.library, sizes[own], covariance[own, own], x.kept)._replace(close=x.close)
        for x, own in zip(found, parts, strict=True)
    )
    return Fit([h], {(0, 0): d}, misfit)
