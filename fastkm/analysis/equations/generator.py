"""The fit of a 1-D equation by its exact transition moments, however coarse the sampling."""

from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.equations.clouds import Bins
from fastkm.analysis.equations.dynkin import (
    ERROR_OF_A_STEP,
    ERROR_OF_BINS,
    Fit,
    unexplained,
    vagueness,
)
from fastkm.analysis.equations.subsets import ROUNDING, Sparse, restricted, sparsest
from fastkm.analysis.equations.terms import Libraries, Library
from fastkm.data.axis import wrap_change

_NODES = 100
_MARGIN = 0.1
"""The grid's extent beyond each end of the data, as a share of their range, to give steps room."""
_PARTS = 2**16
"""The parts into which a step is cut. Sixteen squarings of the matrix join them again."""
_LEAST_DIFFUSION = 0.1
"""A floor, relative to the drift's rate between nodes, as a trial's diffusion may be negative."""
_WILDEST_PROBABILITY = 2
"""The bound on a bad trial's probabilities, which then gives a bad fit and no overflow."""
_LEAST_VARIANCE = 0.1
"""A floor, relative to the mean squared residual, as bins are weighted by the inverse."""
_ROUNDS = 20
_NUDGE = 1e-6
"""The step of a numerical derivative, relative to the norm of the coefficients."""
_SETTLED = 0.01
"""The gain in chi^2 below which a fit stops: a move of a tenth of a standard error."""
_HALVINGS = 8
"""The number of ever shorter moves that the line search tries."""


class _Optimum(NamedTuple):
    sizes: Array
    """The coefficients of the drift's orthonormal functions, and then the diffusion's."""
    slopes: Array
    """The Jacobian of the moments by the free coefficients, in standard errors of normal steps."""
    misfit: float

    def covariance(self) -> Array:
        """Give the covariance of the free sizes, if the steps were normal."""
        return np.linalg.pinv(self.slopes.T @ self.slopes, ROUNDING, hermitian=True)


class _Step:
    """The generator by central differences, on a grid that reflects beyond the data, or wraps."""

    def __init__(self, bins: Bins, libraries: Libraries) -> None:
        self.bins = bins
        x = bins.points[:, 0]
        (self.period,) = bins.chart.periods
        if self.period:
            self.grid = bins.km.axes[0].lo + self.period * np.arange(_NODES) / _NODES
            inside = self.grid[:, None]
        else:
            self.grid = x.min() + np.ptp(x) * np.linspace(-_MARGIN, 1 + _MARGIN, _NODES)
            # Beyond the data a polynomial says nothing, so it keeps its last value.
            inside = np.clip(self.grid, x.min(), x.max())[:, None]
        self.spacing = self.grid[1] - self.grid[0]
        self.steps = self.grid - self.grid[:, None]
        if self.period:
            self.steps = wrap_change(self.steps, self.period)
        self.drifts = libraries.drift.at(inside)
        self.diffusions = libraries.diffusion.at(inside)
        self.mean_step = bins.moment(1, 0, 1)
        self.mean_square = bins.moment(1, 0, 2)

    def _probabilities(self, sizes: Array) -> Array:
        """Compute exp(generator dt), the transition probabilities between the nodes."""
        count = self.drifts.shape[1]
        spacing = self.spacing
        h = self.drifts @ sizes[:count] / (2 * spacing)
        d = self.diffusions @ sizes[count:] / spacing**2
        d = np.maximum(d, _LEAST_DIFFUSION * abs(h))
        rates = np.diag((d + h)[:-1], 1) + np.diag((d - h)[1:], -1)
        if self.period:
            rates[-1, 0] = d[-1] + h[-1]
            rates[0, -1] = d[0] - h[0]
        # At this size scipy's expm takes five times as long, as its threads meet NumPy's.
        short = (rates - np.diag(rates.sum(axis=1))) * self.bins.dt / _PARTS
        with np.errstate(all="ignore"):
            probabilities = np.linalg.matrix_power(
                np.eye(_NODES) + short + short @ short / 2, _PARTS
            )
        return np.nan_to_num(probabilities).clip(-_WILDEST_PROBABILITY, _WILDEST_PROBABILITY)

    def moments(self, sizes: Array) -> Array:
        """Compute the mean of the step from each bin, followed by its variance."""
        from scipy.interpolate import CubicSpline

        probabilities = self._probabilities(sizes)
        steps = self.steps
        mean = (probabilities * steps).sum(axis=1)
        variance = (probabilities * steps**2).sum(axis=1) - mean**2
        spline = CubicSpline(self.grid, [mean, variance], axis=1)
        return np.concatenate(spline(self.bins.points[:, 0]))

    def covariance(self, solution: _Optimum) -> Array:
        """Give the sandwich covariance of a solution, with its steps' skewness and kurtosis.

        A long step is not normal. The errors of its mean and of its variance are then correlated.
        """
        probabilities = self._probabilities(solution.sizes)
        residuals = self.steps - (probabilities * self.steps).sum(axis=1, keepdims=True)
        second, third, fourth = (
            np.interp(self.bins.points[:, 0], self.grid, (probabilities * residuals**n).sum(axis=1))
            for n in (2, 3, 4)
        )
        second = np.maximum(second, ROUNDING * second.max())
        of_mean, of_variance = np.split(solution.slopes, 2)
        square_variance = np.maximum(fourth / second**2 - 1, 0) / 2
        bound = np.sqrt(square_variance)  # which the moments of any distribution keep
        linked = np.clip(third / np.sqrt(2 * second**3), -bound, bound)
        cross = (of_mean.T * linked) @ of_variance
        scatter = of_mean.T @ of_mean + (of_variance.T * square_variance) @ of_variance
        normal = solution.covariance()
        return normal @ (scatter + cross + cross.T) @ normal

    def _measured(self, moments: Array) -> tuple[Array, Array]:
        """Return the data's counterparts of some moments, and their variances for one pair."""
        mean, variance = np.split(moments, 2)
        squares = self.mean_square - 2 * self.mean_step * mean + mean**2
        variance = np.maximum(variance, _LEAST_VARIANCE * self.bins.pooled(squares))
        # The square of a normal residual of variance v has a variance of 2 v^2.
        variances = np.concatenate([variance, 2 * variance**2])
        return np.concatenate([self.mean_step, squares]), variances

    def fitted(self, columns: Array, guess: Array) -> _Optimum:
        """Fit by Gauss-Newton iteration, within the span of some orthonormal columns."""
        nudge = _NUDGE * np.linalg.norm(guess)
        sizes = columns @ (columns.T @ guess)
        for _ in range(_ROUNDS):
            moments = self.moments(sizes)
            measured, variances = self._measured(moments)
            weights = np.sqrt(np.tile(self.bins.counts, 2) / variances)
            residuals = (measured - moments) * weights
            nudged = np.array([self.moments(sizes + nudge * column) for column in columns.T])
            slopes = ((nudged - moments) * weights / nudge).T
            move = np.linalg.lstsq(slopes, residuals, rcond=None)[0]
            if np.sum((slopes @ move) ** 2) < _SETTLED:
                break
            for share in 0.5 ** np.arange(_HALVINGS):
                tried = sizes + share * columns @ move
                chi_squared = np.sum(((measured - self.moments(tried)) * weights) ** 2)
                if chi_squared < residuals @ residuals:
                    sizes = tried
                    break
            else:
                break
        count = len(self.bins.counts)
        misfit = max(
            unexplained(self.bins, self.bins.counts, measured[part], moments[part], variances[part])
            for part in (slice(count), slice(count, None))
        )
        return _Optimum(sizes, slopes, misfit)


def _first_guess(step: _Step, libraries: Libraries) -> Array:
    """Start from the binned drift and a constant diffusion."""
    bins = step.bins
    drift = step.mean_step / bins.dt
    diffusion = np.full(bins.counts.size, bins.pooled(step.mean_square) / (2 * bins.dt))
    return np.append(
        bins.projected(drift, libraries.drift), bins.projected(diffusion, libraries.diffusion)
    )


def _kept_directions(chosen: Sparse) -> Array:
    """Return orthonormal columns that span the chosen terms."""
    return np.linalg.qr(chosen.library.columns[:, chosen.kept])[0]


def _to_terms(chosen: Sparse) -> Array:
    """Return the matrix from coefficients of orthonormal functions to those of the chosen terms."""
    q, r = np.linalg.qr(chosen.library.columns[:, chosen.kept])
    return np.linalg.solve(r, q.T)


def exact_step(bins: Bins, rough: Fit, pace: float, lenient: bool = False) -> Fit:
    """Choose the terms from a fit with all of them, and fit those again.

    `rough` gives the libraries, and is returned as a total misfit if no diffusion is found.
    """
    from scipy.linalg import block_diag

    libraries = Libraries(rough.drift[0].library, rough.diffusion[0, 0].library)
    step = _Step(bins, libraries)
    of_drift = slice(len(libraries.drift.terms))
    of_diffusion = slice(of_drift.stop, None)

    guess = _first_guess(step, libraries)
    identity = np.eye(guess.size)
    full = step.fitted(identity, guess)
    full_covariance = full.covariance()

    of_grid = (step.spacing / bins.spreads[0]) ** 2 / 12
    share = ERROR_OF_A_STEP * pace + ERROR_OF_BINS * (bins.coarseness + of_grid)

    def chosen(part: slice, library: Library) -> Sparse:
        systematic_error = share * float(np.linalg.norm(full.sizes[part]))
        return sparsest(
            library, full.sizes[part], full_covariance[part, part], systematic_error, lenient
        )

    drift = chosen(of_drift, libraries.drift)
    diffusion = chosen(of_diffusion, libraries.diffusion)
    if not diffusion.kept:
        return rough._replace(misfit=1.0)

    columns = block_diag(_kept_directions(drift), _kept_directions(diffusion))
    final = step.fitted(columns, np.append(drift.orthonormal, diffusion.orthonormal))
    covariance = columns @ step.covariance(final) @ columns.T
    to_terms = block_diag(*map(_to_terms, (drift, diffusion)))
    joint = to_terms @ covariance @ to_terms.T
    # The dropped directions get a variance too, so that the covariance can be inverted.
    covariance += (identity - columns @ columns.T) * covariance.trace()

    def refitted(part: slice, before: Sparse) -> Sparse:
        after = restricted(before.library, final.sizes[part], covariance[part, part], before.kept)
        return after._replace(margin=before.margin)

    return Fit(
        drift=[refitted(of_drift, drift)],
        diffusion={(0, 0): refitted(of_diffusion, diffusion)},
        misfit=final.misfit,
        vagueness=vagueness(
            bins, 0, full.sizes[of_drift], full_covariance[of_drift, of_drift], diffusion
        ),
        joint=joint,
    )
