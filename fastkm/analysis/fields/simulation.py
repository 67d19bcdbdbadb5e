"""Euler-Maruyama simulation of dx = h(x) dt + g(x) dW, with g g' = D2 and <dW dW> = 2 dt."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels import host
from _fastkm_kernels.dynamics import Dynamics
from _fastkm_kernels.protocol import Array
from fastkm.analysis.fields.derivatives import local_fit
from fastkm.analysis.fields.noise import noise_matrix
from fastkm.analysis.fields.own_bins import as_field, means_along
from fastkm.base import checks, limits
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis
from fastkm.data.series import Series
from fastkm.engine.faults import explaining_faults
from fastkm.models.langevin.functions import Form, Functions
from fastkm.models.langevin.model import Langevin
from fastkm.models.langevin.parameters import as_term
from fastkm.models.langevin.snapshot import Snapshot
from fastkm.moments.coefficients import Coefficients

_MOST_VARIABLES = 10
"""An interpolation reads the 2^K corners of a cell."""
_LEAST_MARGIN = 1e-6
"""In widths of its bin: how near a node may lie to an edge, so that no two coincide."""
_SLOPE_BINS = 1.5
"""Over so many bins the slope of the drift is smoothed."""
_MOST_SUBSTEPS = 10**6
_CORNERS_IN_A_PIECE = 2**19
"""The work between two chances for Ctrl-C."""
_BYTES_FOR_A_VALUE = 16
"""Room for the path, and for one copy of it."""


def _path(start: ArrayLike, steps: int) -> tuple[Array, Array]:
    """The moving state, and the output with that state in its first row."""
    x = np.atleast_1d(checks.real_array(start, "start"))
    if x.ndim != 1 or not x.size or not np.isfinite(x).all():
        raise InputError("start must be a finite number, or one for each variable.")
    rows = checks.whole(steps, "steps", 1)
    limits.check_memory(_BYTES_FOR_A_VALUE * rows * x.size, "The path", "Simulate fewer steps.")
    out = np.empty((rows, x.size))
    out[0] = x
    return x, out


def _pieces(out: Array, substeps: int, seed: int) -> Iterator[tuple[int, Array, Array]]:
    """Short stretches of the output, so that Ctrl-C gets through, each with its noise."""
    rng = np.random.default_rng(checks.whole(seed, "seed", 0))
    width = out.shape[1]
    size = max(1, _CORNERS_IN_A_PIECE // (substeps * 2**width))
    for begin in range(1, len(out), size):
        part = out[begin : begin + size]
        yield begin, rng.standard_normal((len(part), substeps, width)), part


class _Field(NamedTuple):
    """Coefficients without holes, as the kernels interpolate them."""

    nodes: Array
    """Those of all axes, end to end."""
    firsts: Array
    """Where the nodes of each axis begin, and last, their number."""
    values: Array
    """At each point of the grid, h and then the entries of a matrix."""


def _nodes(km: Coefficients, k: int) -> Array:
    """The means, and one more at each end: the limit, or the next mean around the circle."""
    axis = km.axes[k]
    margin = _LEAST_MARGIN * axis.widths
    means = means_along(km, k).clip(axis.edges[:-1] + margin, axis.edges[1:] - margin)
    if axis.circular:
        return np.concatenate([[means[-1] - axis.period], means, [means[0] + axis.period]])
    return np.concatenate([[axis.lo], means, [axis.hi]])


def _drift_at(km: Coefficients, nodes: list[Array]) -> Array:
    """Move each bin's drift from its own mean to its node, which it shares with its row of bins."""
    if len(nodes) == 1 or not km.has_means:
        return km.drift
    inner = np.stack(np.meshgrid(*(own[1:-1] for own in nodes), indexing="ij"), axis=-1)
    slopes = np.nan_to_num(local_fit(km, km.drift, degree=1, width=_SLOPE_BINS).gradient)
    return km.drift + np.einsum("...ik,...k->...i", slopes, inner - km.means)


def _continue_to_ends(values: Array, nodes: Array, axis: Axis, width: int) -> None:
    """Along the first axis of `values`, go on in a straight line from the outermost means."""
    for end, outer, inner, inner_width in (0, 1, 2, axis.widths[1]), (-1, -2, -3, axis.widths[-2]):
        # The means of two thin bins may lie so close together that their slope is all noise.
        distance = max(abs(nodes[outer] - nodes[inner]), inner_width / 2)
        line = (
            values[outer]
            + (values[outer] - values[inner]) * abs(nodes[end] - nodes[outer]) / distance
        )
        matrices = line[..., width:].reshape(*line.shape[:-1], width, width)
        is_positive = np.linalg.eigvalsh(matrices)[..., :1] > 0
        values[end] = np.where(
            is_positive | (np.arange(line.shape[-1]) < width), line, values[outer]
        )


def _field(km: Coefficients, matrices: Array, holes: str) -> _Field:
    from scipy import ndimage

    checks.one_of(holes, "holes", ("nearest", "refuse"))
    width = checks.whole(
        len(km.axes), "For a simulation, the number of variables", 1, _MOST_VARIABLES
    )
    nodes = [_nodes(km, k) for k in range(width)]
    values = np.concatenate([_drift_at(km, nodes), matrices.reshape(*km.shape, -1)], axis=-1)
    empty = ~np.isfinite(values).all(axis=-1)
    if empty.all() or (empty.any() and holes == "refuse"):
        raise InputError(f"{empty.sum():,} of {empty.size:,} bins have no usable coefficients.")
    nearest = ndimage.distance_transform_edt(empty, return_distances=False, return_indices=True)
    values = values[tuple(nearest)]
    for k, axis in enumerate(km.axes):
        padding = [(1, 1) if other == k else (0, 0) for other in range(values.ndim)]
        values = np.pad(values, padding, "wrap" if axis.circular else "edge")
        if km.has_means and not axis.circular and axis.bins > 1:
            _continue_to_ends(np.moveaxis(values, k, 0), nodes[k], axis, width)
    return _Field(
        nodes=np.concatenate(nodes),
        firsts=np.cumsum([0, *map(len, nodes)]),
        values=values.reshape(-1, values.shape[-1]),
    )


def field_model(
    km: Coefficients, *, dt: float | None = None, substeps: int = 1, holes: str = "nearest"
) -> Langevin:
    """A model from estimated coefficients, for lazy runs and ensembles.

    h and D2 are interpolated between the bins' means, and go on in a straight line to the axes'
    limits, which reflect (or wrap).

    Parameters
    ----------
    km : Coefficients
        From `estimate`.
    dt : float, optional
        Between samples. By default, that of `km`.
    substeps : int
        The steps of the integration within each `dt`.
    holes : {"nearest", "refuse"}
        Whether an empty bin takes the values of the nearest filled one.

    Returns
    -------
    Langevin
    """
    km = as_field(km)
    roots = noise_matrix(km)
    # Numba compiles the two functions below, so what they see is plain arrays and a kernel.
    nodes, firsts, field = _field(km, roots @ roots.swapaxes(-1, -2), holes)
    interpolated = host.interpolated
    width = len(km.axes)

    def drift(x: Any) -> Array:
        return interpolated(nodes, firsts, field, np.asarray(x).ravel())[:width]

    def diffusion(x: Any) -> Array:
        return interpolated(nodes, firsts, field, np.asarray(x).ravel())[width:]

    labels: dict[str, Any] = vars(km.labels) | {"dt": km.dt if dt is None else dt}
    return Langevin(drift, diffusion, substeps=substeps, axes=km.axes, clip=True, **labels)


def simulate_field(
    km: Coefficients,
    steps: int,
    *,
    seed: int,
    start: ArrayLike | None = None,
    dt: float | None = None,
    substeps: int = 1,
    holes: str = "nearest",
) -> Series:
    """`steps` samples, `dt` apart, from estimated coefficients; by default from the fullest bin.

    h and g are interpolated between bin means, and the axes' limits reflect (or wrap). An empty
    bin takes the values of the nearest filled one, or is refused with `holes="refuse"`.

    Parameters
    ----------
    km : Coefficients
        From `estimate`.
    steps : int
        The rows of a run, its first included.
    seed : int
        Of the random numbers.
    start : array, optional
        A point inside the axes.
    dt : float, optional
        Between samples. By default, that of `km`.
    substeps : int
        The steps of the integration within each `dt`.
    holes : {"nearest", "refuse"}
        What becomes of empty bins.

    Returns
    -------
    Series
    """
    km = as_field(km)
    nodes, firsts, field = _field(km, noise_matrix(km), holes)
    if start is None:
        fullest = np.unravel_index(np.argmax(km.probability), km.shape)
        start = [centres[at] for centres, at in zip(km.centres, fullest, strict=True)]
    x, out = _path(start, steps)
    bounds = np.array([(axis.lo, axis.hi) for axis in km.axes])
    if x.size != len(km.axes) or ((x < bounds[:, 0]) | (x > bounds[:, 1])).any():
        raise InputError(f"start must be a point inside the axes {list(km.axes)}.")
    dt = km.dt if dt is None else checks.positive(dt, "dt")
    substeps = checks.whole(substeps, "substeps", 1, _MOST_SUBSTEPS)
    circular = np.array([axis.circular for axis in km.axes])
    for _, noise, part in _pieces(out, substeps, seed):
        host.through_field(nodes, firsts, bounds, circular, field, x, dt / substeps, noise, part)
        if not np.isfinite(x).all():
            raise InputError("The path overflowed. Use a smaller dt.")
    return Series(out, names=km.names, units=km.units, dt=dt, time_unit=km.time_unit)


def simulate_sde(
    drift: Any,
    diffusion: Any,
    steps: int,
    *,
    start: ArrayLike,
    dt: float,
    seed: int,
    substeps: int = 1,
) -> Series:
    """`steps` samples, `dt` apart, from functions that Numba can compile.

    With a scalar `start` both map a number to a number. Otherwise they take a vector of K, and
    return K drifts and the K x K matrix D2.

    Parameters
    ----------
    drift : callable, or numbers
        h(x), or a constant.
    diffusion : callable, or numbers
        D2(x), or a constant.
    steps : int
        The rows of a run, its first included.
    start : float or array
        The first sample.
    dt : float
        Between samples.
    seed : int
        Of the random numbers.
    substeps : int
        The steps of the integration within each `dt`.

    Returns
    -------
    Series
    """
    x, out = _path(start, steps)
    substeps = checks.whole(substeps, "substeps", 1, _MOST_SUBSTEPS)
    dt = checks.positive(dt, "dt")
    form = Form(x.size, takes_points=np.ndim(start) > 0)
    h = as_term(drift, "drift", 1)
    d = as_term(diffusion, "diffusion", 2)
    functions = Functions(Snapshot([h.function, d.function]), form, x, h.constants | d.constants)
    model = Dynamics(functions.stepper, dt, substeps, tuple(functions.params.values()))
    for begin, noise, part in _pieces(out, substeps, seed):
        with explaining_faults():
            host.along(model, 0, begin - 1, x, noise.reshape(-1), part)
    return Series(out, dt=dt, time_unit="time unit")
