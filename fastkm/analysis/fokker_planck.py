"""The Fokker-Planck equation of a drift and a diffusion, as a Markov chain on a grid."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.equations.equation import Equation
from fastkm.analysis.fields import stencils
from fastkm.analysis.fields.own_bins import as_field
from fastkm.analysis.fields.simulation import thin_bins, values_at
from fastkm.analysis.spectrum import relaxation_times
from fastkm.base import checks
from fastkm.base.diagnostics import in_per_cent
from fastkm.base.errors import InputError
from fastkm.data import binning
from fastkm.data.axis import Axis, cell_numbers, on_circle, shape_of
from fastkm.data.labels import Labels
from fastkm.data.variables import default_names
from fastkm.models.chain.model import MarkovChain, on_grid
from fastkm.models.langevin.model import Langevin, values_of
from fastkm.moments.coefficients import Coefficients

_DEFAULT_BINS = {1: (400, 1600, 6400), 2: (100, 200), 3: (24, 40)}
"""The counts of bins that are tried in turn, by the number of variables."""
_MOST_CELLS = {1: 10**6, 2: 10**6, 3: 10**5}
_FEWEST_BINS = 8
_MOST_ERROR = 0.01
_USUAL_GAIN = 3
"""The change on halving the bins, over the error, if that falls as the cells' width squared."""
_LEAST_GAIN = 0.3
"""The gain where the error falls slowly, as the density is singular at a wall without noise."""
_MOST_UNMEASURED = 0.1
"""The share of the probability that may lie in thin bins, beyond the data's own share there."""
_MARGIN = 0.25
"""The extent beyond the data, as a share of their range, where an equation's drift points back."""
_NEGATIVE = 1e-9
"""The relative size below which a negative eigenvalue of the diffusion is rounding."""

Field = Callable[[Array], tuple[Array, Array]]
"""A function that gives the drift and the diffusion at points x K."""


class _Problem(NamedTuple):
    field: Field
    ranges: tuple[Axis | None, ...]
    labels: Labels
    clips: bool = True
    """Whether a negative diffusion counts as none."""
    has_walls: bool = True
    """Whether the ends of the `ranges` belong to the model."""


def _of_equation(equation: Equation) -> _Problem:
    width = len(equation.ranges)

    def field(points: Array) -> tuple[Array, Array]:
        x = points[:, 0] if width == 1 else points
        return equation.drift(x).reshape(-1, width), equation.diffusion(x).reshape(-1, width, width)

    axes = []
    for k, (lo, hi) in enumerate(equation.ranges):
        if equation.periods and equation.periods[k]:
            axes.append(Axis(1, lo, lo + equation.periods[k], circular=True))
            continue
        ends = np.tile(equation.ranges.mean(axis=1), (2, 1))
        ends[:, k] = lo - _MARGIN * (hi - lo), hi + _MARGIN * (hi - lo)
        drift, diffusion = field(ends)
        leads_back = (drift[:, k] * [1, -1] > 0) & (np.linalg.eigvalsh(diffusion)[:, 0] >= 0)
        axes.append(Axis(1, *np.where(leads_back, ends[:, k], [lo, hi])))
    return _Problem(field, tuple(axes), equation.labels, has_walls=False)


def _problem(source: Any, bins: Any) -> _Problem:
    if isinstance(source, Coefficients):
        km = as_field(source)
        return _Problem(partial(values_at, km), km.axes, km.labels)
    if isinstance(source, Equation):
        return _of_equation(source)
    if not isinstance(source, Langevin):
        raise InputError(
            f"This needs Coefficients, an Equation or a Langevin model, not {source!r:.60}."
        )
    is_listed = binning.is_list(bins) and not binning.are_edges(bins)
    ranges = source.axes or (None,) * (len(bins) if is_listed else 1)
    names = checks.labels(source.names, "names", default_names(len(ranges)))
    units = checks.labels(source.units, "units", [""] * len(ranges))
    labels = Labels(names, units, source.dt, source.time_unit)
    return _Problem(partial(values_of, source), ranges, labels, source.clip)


def _axes(problem: _Problem, bins: binning.Bins) -> tuple[Axis, ...]:
    def whole_axis(k: int) -> Axis:
        if known := problem.ranges[k]:
            return Axis(1, known.lo, known.hi, circular=known.circular)
        raise InputError(
            f"The model has no limits for {problem.labels.names[k]!r}. Give bins an Axis for each "
            "variable, such as [Axis(400, -3, 3)]."
        )

    wishes = binning.per_variable(bins, len(problem.ranges))
    axes = binning.resolve(wishes, whole_axis, problem.ranges, takes_arcs=True)
    checks.whole(math.prod(shape_of(axes)), "The number of cells", 1, _MOST_CELLS[len(axes)])
    for axis, walls in zip(axes, problem.ranges, strict=True):
        is_beyond = walls and not walls.circular and (axis.lo < walls.lo or axis.hi > walls.hi)
        if walls and is_beyond and problem.has_walls:
            raise InputError(
                f"The model reflects at {walls.lo:g} and {walls.hi:g}, and the grid reaches beyond "
                "that. Give a number of bins, or an Axis within those limits."
            )
        if axis.bins < _FEWEST_BINS or not np.allclose(axis.widths, axis.widths[0]):
            raise InputError(f"The grid needs {_FEWEST_BINS} or more equal bins on each axis.")
    return axes


def _chain(problem: _Problem, axes: tuple[Axis, ...]) -> MarkovChain:
    from scipy import sparse

    centres = np.meshgrid(*(axis.centres for axis in axes), indexing="ij")
    points = np.stack(centres, axis=-1).reshape(-1, len(axes))
    drift, diffusion = problem.field(points)
    is_known = np.isfinite(drift).all(axis=1) & np.isfinite(diffusion).all(axis=(1, 2))
    if not is_known.all():
        raise InputError(
            f"The drift or the diffusion is not finite at {points[is_known.argmin()].tolist()}."
        )
    sizes, directions = np.linalg.eigh(diffusion)
    is_negative = sizes[:, 0] < -_NEGATIVE * sizes[:, -1].clip(0)
    if not problem.clips and (
        is_negative.any() or not np.allclose(diffusion, diffusion.swapaxes(1, 2))
    ):
        raise InputError("The diffusion is not symmetric and positive semi-definite on this grid.")
    diffusion[is_negative] = ((directions * sizes.clip(0)[:, None]) @ directions.swapaxes(1, 2))[
        is_negative
    ]

    rates = stencils.rates(axes, drift, diffusion)
    leaving = rates.sum(axis=1)
    # With a step so short that every state mostly stays, no mode of the chain oscillates falsely.
    dt = 0.4 / leaving.max()
    matrix = rates * dt + sparse.diags_array(1 - leaving * dt)
    labels: dict[str, Any] = vars(problem.labels) | {"dt": dt}
    return on_grid(MarkovChain(matrix, points, **labels), axes)


def _spread(chain: MarkovChain) -> tuple[Array, Array]:
    """Give the stationary means and covariances. A circular variable counts as a unit vector."""
    columns = []
    for axis, x in zip(chain.axes or (), chain.values.T, strict=True):
        columns += (
            [on_circle(axis, x, np.cos), on_circle(axis, x, np.sin)] if axis.circular else [x]
        )
    covariance = np.cov(columns, aweights=chain.stationary, ddof=0)
    return np.dot(columns, chain.stationary), np.atleast_2d(covariance)


def _halved(problem: _Problem, chain: MarkovChain) -> MarkovChain:
    axes = (Axis(-(-x.bins // 2), x.lo, x.hi, circular=x.circular) for x in chain.axes or ())
    return _chain(problem, tuple(axes))


def _difference(chain: MarkovChain, other: MarkovChain) -> float:
    """Give the largest difference of a mean or a covariance, in standard deviations."""
    (means, covariance), (other_means, other_covariance) = _spread(chain), _spread(other)
    variances = np.maximum(covariance.diagonal(), other_covariance.diagonal())
    scale = np.sqrt(variances) + np.finfo(float).tiny ** 0.25
    of_means = np.abs(means - other_means) / scale
    of_covariances = np.abs(covariance - other_covariance) / np.outer(scale, scale)
    return float(max(of_means.max(), of_covariances.max()))


def _flaw(problem: _Problem, chain: MarkovChain) -> str:
    """Say what a chain gets wrong by over 1 %, as far as two coarser grids show. Or say nothing."""
    for axis, x in zip(chain.axes or (), chain.values.T, strict=True):
        # Such a density looks the same on every grid.
        if np.cov(x, aweights=chain.stationary, ddof=0) < axis.widths[0] ** 2:
            return "its density is narrower than a cell"
    coarse = _halved(problem, chain)
    difference = _difference(chain, coarse)
    # Richardson's estimate of the error, with the order of convergence taken from three grids.
    gain = _difference(coarse, _halved(problem, coarse)) / (difference or np.inf) - 1
    error = difference / np.clip(gain, _LEAST_GAIN, _USUAL_GAIN)
    if error > _MOST_ERROR:
        return f"a mean or a variance may be off by {in_per_cent(error)}"
    (time,), (other_time,) = relaxation_times(chain, 1), relaxation_times(coarse, 1)
    if time == np.inf:
        raise InputError(
            "The slowest time scale of this equation is so long that rounding would decide it, on "
            "any grid. Its barrier is too high for its noise. Take a range within one well."
        )
    error = abs(other_time / time - 1) / _USUAL_GAIN
    return (
        f"its slowest time scale may be off by {in_per_cent(error)}" if error > _MOST_ERROR else ""
    )


def _check_ends(problem: _Problem, chain: MarkovChain) -> None:
    """Refuse a grid that ends within the density, where the process itself would go on."""
    for k, (axis, known) in enumerate(zip(chain.axes or (), problem.ranges, strict=True)):
        if axis.circular:
            continue
        x = chain.values[:, k]
        mean = chain.stationary @ x
        deviation = np.sqrt(chain.stationary @ (x - mean) ** 2)
        own_ends = (known.lo, known.hi) if known and not known.circular else (-np.inf, np.inf)
        for end, centre in (axis.lo, x.min()), (axis.hi, x.max()):
            if not own_ends[0] < end < own_ends[1]:
                continue
            is_outermost = x == centre
            at_the_end = chain.values[is_outermost]
            at_the_end[:, k] = end
            # Where the noise vanishes, as at 0 for a concentration, the process does not cross.
            is_crossed = problem.field(at_the_end)[1][:, k, k] > 0
            density = chain.stationary[is_outermost] @ is_crossed / axis.widths[0]
            # This is the share of the variance in a tail that goes on for one standard deviation.
            if density * (end - mean) ** 2 / deviation > _MOST_ERROR:
                raise InputError(
                    f"The grid ends at {problem.labels.names[k]} = {end:g}, within the density, "
                    "and would reflect it there. Use a wider range. If there is a wall, give it "
                    "to the Langevin model as its axes."
                )


def _check_measured(chain: MarkovChain, km: Coefficients) -> None:
    """Refuse a density that lies where the coefficients were only filled in."""
    empty = np.asarray(~np.isfinite(km.drift).all(axis=-1))
    unmeasured = (empty | thin_bins(km, empty)).ravel()
    share = float(chain.stationary @ unmeasured[cell_numbers(km.axes, chain.values)])
    if share > km.probability.ravel() @ unmeasured + _MOST_UNMEASURED:
        raise InputError(
            f"The stationary density has {in_per_cent(share)} of its weight in bins with few pairs "
            "or none, so the data do not determine it. Estimate with fewer bins, or with a "
            "narrower range."
        )


def fokker_planck(source: Any, bins: binning.Bins | None = None) -> MarkovChain:
    """Discretise the Fokker-Planck equation as a Markov chain, for results without simulating.

    Its stationary distribution, relaxation times, passage times and committors are those of the
    Ito equation, in one to three variables. The ends of the grid reflect, or wrap if an axis is
    circular. A grid that is too coarse for about 1 %, as coarser ones show, is refused. So is one
    that ends within the density, unless the source itself ends there.

    Parameters
    ----------
    source : Coefficients, Equation or Langevin
        Coefficients are interpolated as by `field_model`.
    bins : int, Axis, or a list of them, optional
        Equal bins for each variable. A count spans the source's own axes or range, so a `Langevin`
        model without `axes` needs an `Axis` for each. By default, finer ones are tried until one
        will do.

    Returns
    -------
    MarkovChain
        Its states are the cells in C order, and its `values` their centres. The density is
        `stationary` over a cell's volume. Its `dt` is short, and of no physical meaning.

    Examples
    --------
    >>> chain = fokker_planck(Langevin(lambda x: -x, 1.0, dt=0.01), Axis(200, -6, 6))
    >>> round(float(chain.stationary @ chain.values[:, 0] ** 2), 3)
    1.0
    """
    problem = _problem(source, bins)
    width = checks.whole(len(problem.ranges), "The number of variables", 1, max(_DEFAULT_BINS))
    for tried in _DEFAULT_BINS[width] if bins is None else [bins]:
        axes = _axes(problem, tried)
        chain = _chain(problem, axes)
        if isinstance(source, Coefficients):
            _check_measured(chain, as_field(source))
        if not (flaw := _flaw(problem, chain)):
            _check_ends(problem, chain)
            return chain
    raise InputError(
        f"A grid of {' x '.join(map(str, shape_of(axes)))} cells cannot carry this equation: "
        f"{flaw}. Use more bins or a "
        "narrower range. If a variable has little or no noise of its own, simulate the equation "
        "instead."
    )
