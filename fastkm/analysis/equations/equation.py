"""A discovered equation, and what follows from it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels.protocol import Array
from fastkm.analysis.equations.formulas import Latex, PlainText, TermSet
from fastkm.analysis.equations.functions import as_functions
from fastkm.analysis.equations.landscape import Landscape, Ring, landscape
from fastkm.analysis.equations.listing import as_lists, entries, from_lists
from fastkm.analysis.equations.profiles import draw_densities, draw_doubts, draw_profile
from fastkm.analysis.equations.terms import Basis, Chart, Terms, total
from fastkm.base import checks, storage
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis
from fastkm.data.labels import Labels
from fastkm.models.langevin.model import Langevin

_SUBSTEPS_IN_A_RELAXATION = 100
"""The default substeps in a relaxation time, with which Euler's scheme is off by about 1 %."""
_FALSE_GROWTH = 0.02
"""The allowed spurious growth of an oscillation in Euler's scheme, as a share of its damping."""
_MOST_SUBSTEPS = 1000
_NOTABLE_BEYOND = 0.05
"""The share of a passage time that may come from beyond the data without a warning."""
_WIDE_GAP = 2
"""The width of a gap that lacks a point, in spacings of a profile all round a circle."""
_NUDGE = 0.1
"""The step of a numerical derivative, in standard errors of a term."""


@dataclass(frozen=True, eq=False, repr=False)
class Equation:
    """A Langevin equation dx = h dt + sqrt(2 D) dW with few terms, as `discover` finds it.

    A term is a tuple with the power of each variable, or the name of a function of your own. For a
    periodic variable, n stands for the cosine of n turns in a period, and -n for the sine.

    Attributes
    ----------
    drift_terms : list of dict
        The coefficient of each term, for each variable.
    diffusion_terms : dict
        The coefficient of each term, for each pair `[i, j]`.
    drift_errors, diffusion_errors : list of dict, dict
        Their standard errors, given that these are the right terms.
    noise : ndarray
        The standard deviation of the measurement noise removed from each variable, or 0.
    trusted : bool
        Whether the data passed every check.
    notes : tuple of str
        What failed, and what was done.
    labels : object
        The names, units and time step together.
    ranges : ndarray
        The lowest and highest measured value of each variable, K x 2.
    profiles : ndarray
        What `plot` draws.
    rate : float
        The drift's typical rate of relaxation.
    basis : dict
        The functions of your own.
    doubts : tuple of str
        The notes that say what failed.
    periods : tuple of float
        The period of each variable, or 0.
    centre : tuple of float
        For a variable that lies far from 0, a round number near its mean; else 0.
    centred : object or None
        If there is a centre: the first four attributes, in powers of the distance from it. The
        equation is printed and evaluated in those, as the rounding of the others can outweigh it.
    covariance : ndarray or None
        For one variable, the covariance of the centred terms: the drift's, then the diffusion's.
    densities : ndarray or None
        Those of the data and of the equation's run, which `plot` draws.
    """

    drift_terms: list[Terms]
    diffusion_terms: dict[tuple[int, int], Terms]
    drift_errors: list[Terms]
    diffusion_errors: dict[tuple[int, int], Terms]
    noise: Array
    trusted: bool
    notes: tuple[str, ...]
    labels: Labels
    ranges: Array
    profiles: Array
    rate: float
    basis: Basis
    doubts: tuple[str, ...] = ()
    periods: tuple[float, ...] = ()
    centre: tuple[float, ...] = ()
    centred: TermSet | None = None
    covariance: Array | None = None
    densities: Array | None = None

    @property
    def _chart(self) -> Chart:
        zeros = (0.0,) * self._width
        return Chart(self.centre or zeros, self.periods or zeros)

    @property
    def _about_zero(self) -> TermSet:
        return TermSet(
            self.drift_terms, self.diffusion_terms, self.drift_errors, self.diffusion_errors
        )

    @property
    def _functions(self) -> TermSet:
        return self.centred or self._about_zero

    @property
    def _width(self) -> int:
        return len(self.ranges)

    def _points(self, x: ArrayLike) -> Array:
        """Return points with the variables along the last axis, even if there is only one."""
        points = checks.real_array(x, "x")
        if self._width == 1:
            return points[..., None]
        if points.shape[-1:] != (self._width,):
            raise InputError(f"The last axis of x must hold the {self._width} variables.")
        return points

    def drift(self, x: ArrayLike) -> Array:
        """Evaluate the drift h: in the shape of x for one variable, and as ... x K for K.

        Parameters
        ----------
        x : array
            Values of the one variable, or points along the last axis.
        """
        points = self._points(x)
        values = [
            total(terms, points, self.basis, self._chart) for terms in self._functions.drift_terms
        ]
        if self._width == 1:
            return values[0][()]  # a number for a number
        return np.stack(values, axis=-1)

    def diffusion(self, x: ArrayLike) -> Array:
        """Evaluate the diffusion D: in the shape of x for one variable, and as ... x K x K for K.

        Parameters
        ----------
        x : array
            Values of the one variable, or points along the last axis.
        """
        points = self._points(x)
        width = self._width
        terms = self._functions.diffusion_terms
        values = [total(terms[pair], points, self.basis, self._chart) for pair in entries(width)]
        if width == 1:
            return values[0][()]
        return np.stack(values, axis=-1).reshape(*points.shape[:-1], width, width)

    def model(
        self, *, dt: float | None = None, substeps: int | None = None, scheme: str = "heun"
    ) -> Langevin:
        """Make a model of the equation, without the measurement noise.

        A negative diffusion counts as zero. A periodic variable wraps.

        Parameters
        ----------
        dt : float, optional
            Between samples. By default, that of the data.
        substeps : int, optional
            By default, enough for each to last 1 % of the relaxation time at most, and more for an
            oscillation that is weakly damped.
        scheme : {"heun", "euler"}
            The integration scheme.

        Returns
        -------
        Langevin
        """
        for function in self.drift, self.diffusion:
            function(self.ranges[:, 0])  # which fails if a loaded equation lacks its basis
        dt = self.labels.dt if dt is None else checks.positive(dt, "dt")
        if substeps is None:
            substeps = max(math.ceil(self._substeps_in_a_time_unit() * dt), 1)
        functions = self._functions
        drift, diffusion = as_functions(
            functions.drift_terms, functions.diffusion_terms, self.basis, self._chart
        )
        axes = [
            Axis(1, lo, lo + period, circular=True) if period else None
            for (lo, _), period in zip(self.ranges, self._chart.periods, strict=True)
        ]
        labels: dict[str, Any] = vars(self.labels) | {"dt": dt}
        return Langevin(
            drift,
            diffusion,
            substeps=substeps,
            scheme=scheme,
            axes=axes if any(axes) else None,
            clip=True,
            **labels,
        )

    def _substeps_in_a_time_unit(self) -> float:
        """Choose the substeps. A step s makes a mode of eigenvalue z grow at s |z|^2 / 2."""
        usual = _SUBSTEPS_IN_A_RELAXATION * self.rate
        if self._width == 1:
            return usual
        middle = self.ranges.mean(axis=1)
        nudges = np.diag(1e-4 * np.ptp(self.ranges, axis=1))
        slopes = (self.drift(middle + nudges) - self.drift(middle - nudges)) / (
            2 * nudges.sum(axis=1)[:, None]
        )
        needed = [
            abs(z) ** 2 / (2 * _FALSE_GROWTH * -z.real)
            for z in np.linalg.eigvals(slopes)
            if z.imag and z.real < 0
        ]
        return max(usual, min(max(needed, default=0), _MOST_SUBSTEPS * self.rate * 10))

    def _check_alone(self, points: Array) -> None:
        if self._width > 1 or not np.isfinite(points).all():
            raise InputError("This is for an equation in one variable, at finite values of it.")

    def _landscape(self, points: Array, beyond: bool = True) -> Landscape:
        """Tabulate the potential on a grid that covers both the data and these points."""
        lo, hi = self.ranges[0]
        covered = np.append(points, [lo, hi])
        return landscape(self.drift, self.diffusion, covered.min(), covered.max(), beyond)

    def potential(self, x: ArrayLike) -> Array:
        """Compute the potential, -ln of the stationary density, for one variable.

        Parameters
        ----------
        x : array
            Its values.
        """
        points = checks.real_array(x, "x")
        self._check_alone(points)
        if period := self._chart.periods[0]:
            ring = Ring.of(self.drift, self.diffusion, 0, period)
            return np.interp(points % period, ring.grid, ring.potential)
        around = self._landscape(points)
        return np.interp(points, around.grid, around.potential)

    def density(self, x: ArrayLike) -> Array:
        """Compute the stationary density, proportional to exp(int h / D) / D, for one variable.

        Parameters
        ----------
        x : array
            Its values.
        """
        return np.exp(-self.potential(x))

    def _passage_time(self, start: float, target: float, beyond: bool = True) -> float:
        if period := self._chart.periods[0]:
            ring = Ring.of(self.drift, self.diffusion, target, period)
            return ring.time_to_either_end(target + (start - target) % period)
        return self._landscape(np.array([start, target]), beyond).passage_time(start, target)

    def _rests_on_unmeasured_arc(self, start: float, target: float, time: float) -> bool:
        """Tell whether a passage on a circle depends on an arc without data.

        The measured arc begins after the widest gap, and is treated as a line.
        """
        period = self._chart.periods[0]
        x = self.profiles[0, 0]
        wide = _WIDE_GAP * period / x.size
        measured = np.sort(x[np.isfinite(x)] % period)
        if not measured.size:
            return True
        gaps = np.diff(measured, prepend=measured[-1] - period)
        if gaps.max() < wide:
            return False
        lo = measured[gaps.argmax()]
        hi = lo + period - gaps.max()
        start, target = lo + (np.array([start, target]) - lo) % period
        if max(start, target) > hi or np.sum(gaps >= wide) > 1:
            return True
        within = landscape(self.drift, self.diffusion, lo, hi, beyond=False)
        return abs(within.passage_time(start, target) - time) > _NOTABLE_BEYOND * time

    def _rests_on_unmeasured(self, start: float, target: float, time: float) -> bool:
        lo, hi = self.ranges[0]
        x = self.profiles[0, 0]
        if self._chart.periods[0]:
            return self._rests_on_unmeasured_arc(start, target, time)
        low, high = sorted([start, target])
        places = np.linspace(lo, hi, x.size)
        if low < lo or high > hi or np.isnan(x[(low < places) & (places < high)]).any():
            return True
        return abs(self._passage_time(start, target, beyond=False) - time) > _NOTABLE_BEYOND * time

    def passage_time(self, start: float, target: float, *, extrapolate: bool = False) -> float:
        """Compute the mean first-passage time to a value, the integral of CDF / (D p).

        A periodic variable may reach the value either way round.

        Parameters
        ----------
        start : float
            Where the one variable begins.
        target : float
            The value to reach.
        extrapolate : bool
            Whether to accept a time that rests on the formulas where there were no data.
        """
        start = checks.finite(start, "start")
        target = checks.finite(target, "target")
        self._check_alone(np.array([start, target]))
        time = self._passage_time(start, target)
        if not extrapolate and self._rests_on_unmeasured(start, target, time):
            lo, hi = self.ranges[0]
            extent = "" if self._chart.periods[0] else f" ({lo:.4g} to {hi:.4g})"
            raise InputError(
                f"The passage from {start:g} to {target:g} rests on the drift beyond the data"
                f"{extent}, or in a gap between them. It may be far off. To take the formulas "
                "at their word there, use passage_time(..., extrapolate=True)."
            )
        return time

    def _with_sizes(self, sizes: Array) -> Equation:
        """Return a copy with other coefficients, given in the order of `covariance`."""
        functions = self._functions
        (drift,) = functions.drift_terms
        of_drift, of_diffusion = np.split(sizes, [len(drift)])
        moved = functions._replace(
            drift_terms=[dict(zip(drift, of_drift, strict=True))],
            diffusion_terms={
                (0, 0): dict(zip(functions.diffusion_terms[0, 0], of_diffusion, strict=True))
            },
        )
        return replace(self, centred=moved)

    def passage_interval(
        self, start: float, target: float, *, level: float = 0.95
    ) -> tuple[float, float]:
        """Compute the interval of `passage_time`, given that these are the right terms.

        An equation that is not `trusted` has none, and nor has a passage beyond the data.

        Parameters
        ----------
        start : float
            Where the one variable begins.
        target : float
            The value to reach.
        level : float
            The confidence level.

        Returns
        -------
        tuple of float
            The lower and upper end. They are symmetric in the logarithm of the time, which is
            nearly linear in the coefficients.
        """
        deviations = NormalDist().inv_cdf((1 + checks.fraction(level, "level")) / 2)
        time = self.passage_time(start, target)
        if not self.trusted:
            raise InputError(f"No interval holds for this equation. {' '.join(self.doubts)}")
        if self.covariance is None:
            raise InputError("This equation was saved without its covariance. Discover it again.")
        if not 0 < time < np.inf:
            return time, time
        functions = self._functions
        sizes = np.array(
            [*functions.drift_terms[0].values(), *functions.diffusion_terms[0, 0].values()]
        )
        # The delta method, along each principal direction of the covariance.
        errors = np.sqrt(np.diag(self.covariance))
        variances, directions = np.linalg.eigh(self.covariance / np.outer(errors, errors))
        moves = errors * (directions * np.sqrt(np.maximum(variances, 0))).T
        times = [
            self._with_sizes(sizes + _NUDGE * move)._passage_time(start, target) for move in moves
        ]
        error = np.linalg.norm(np.log(np.divide(times, time))) / _NUDGE
        factor = math.exp(deviations * error)
        return time / factor, time * factor

    def _formulas(self, writer: PlainText) -> Iterator[tuple[str, str]]:
        """Yield both sides of each formula. D is symmetric, so its lower half is left out."""
        functions = self._functions
        for k, terms in enumerate(functions.drift_terms):
            yield writer.left("h", [k]), writer.right(terms, functions.drift_errors[k])
        for (i, j), terms in sorted(functions.diffusion_terms.items()):
            if i <= j:
                yield (
                    writer.left("D", [i, j]),
                    writer.right(terms, functions.diffusion_errors[i, j]),
                )

    def latex(self) -> str:
        """Write the formulas as a LaTeX `aligned` environment."""
        formulas = self._formulas(Latex(self.labels.names, self._chart))
        lines = (f"{left} &= {right}" for left, right in formulas)
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def __repr__(self) -> str:
        lines = [] if self.trusted else ["Not to be trusted:"]
        for left, right in self._formulas(PlainText(self.labels.names, self._chart)):
            lines.append(f"{left} = {right}")
        return "\n".join([*lines, *self.notes])

    def plot(self, axes: Any = None) -> Any:
        """Draw each variable's drift and diffusion along it, over the uncorrected binned ones.

        Under the diffusion lie the densities of the data and of the equation's run. What failed
        stands above.

        Parameters
        ----------
        axes : array of matplotlib axes, optional
            K x 2. By default, those of a new figure.

        Returns
        -------
        array of axes
        """
        if axes is None:
            from matplotlib import pyplot

            _, axes = pyplot.subplots(self._width, 2, layout="constrained")
        if np.size(axes) != 2 * self._width:
            raise InputError(f"This needs {self._width} x 2 axes.")
        pairs_of_axes = np.reshape(axes, (-1, 2))
        for pair, profile, name in zip(
            pairs_of_axes, self.profiles, self.labels.names, strict=True
        ):
            draw_profile(pair, profile, name, self.trusted)
        if self.densities is not None:
            for (_, ax), densities in zip(pairs_of_axes, self.densities, strict=True):
                draw_densities(ax, densities)
        draw_doubts(pairs_of_axes[0, 0], self.doubts)
        return axes

    def contents(self) -> tuple[storage.Header, dict[str, Array]]:
        """Return the header and the arrays of the equation's file."""
        content = asdict(self.labels) | as_lists(self._about_zero)
        content |= {
            "trusted": self.trusted,
            "notes": self.notes,
            "rate": self.rate,
            "doubts": self.doubts,
            "periods": self._chart.periods,
            "centre": self._chart.centre,
            "centred": self.centred and as_lists(self.centred),
        }
        arrays = {"noise": self.noise, "ranges": self.ranges, "profiles": self.profiles}
        optional = {"covariance": self.covariance, "densities": self.densities}
        arrays |= {name: array for name, array in optional.items() if array is not None}
        return {"equation": content}, arrays

    def save(self, path: storage.FilePath, *, overwrite: bool = False) -> None:
        """Write the equation to exactly this path. Of your own functions, only the names are kept.

        Parameters
        ----------
        path : path
            The file. One that fastkm saved is replaced.
        overwrite : bool
            Whether any other file may be replaced too.
        """
        storage.save(path, "equation", *self.contents(), overwrite=overwrite)

    @classmethod
    def load(cls, path: storage.FilePath, *, basis: Basis | None = None) -> Equation:
        """Read an equation that `save` wrote.

        Parameters
        ----------
        path : path
            The file.
        basis : dict, optional
            The functions of your own, by name.
        """
        return replace(storage.load(path, "equation", rebuild_equation), basis=dict(basis or {}))


def rebuild_equation(header: storage.Header, arrays: dict[str, Array]) -> Equation:
    """Rebuild an equation from its `contents`, without a basis."""
    content = header["equation"]
    ranges = storage.stored(arrays, "ranges", "f", (-1, 2))
    width = len(ranges)
    centred = content["centred"]
    return Equation(
        **from_lists(content, width)._asdict(),
        noise=storage.stored(arrays, "noise", "f", (width,)),
        trusted=bool(content["trusted"]),
        notes=tuple(content["notes"]),
        labels=Labels.stored(content, width),
        ranges=ranges,
        profiles=arrays["profiles"].astype(float),
        rate=float(content["rate"]),
        basis={},
        doubts=tuple(content["doubts"]),
        periods=tuple(map(float, content["periods"])),
        centre=tuple(map(float, content["centre"])),
        centred=centred and from_lists(centred, width),
        covariance=arrays.get("covariance"),
        densities=arrays.get("densities"),
    )
