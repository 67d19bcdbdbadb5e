"""Estimated coefficients as a Langevin equation, by interpolation between their bins."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import Array
from fastkm.analysis.fields.derivatives import local_fit
from fastkm.analysis.fields.noise import noise_matrix
from fastkm.analysis.fields.own_bins import as_field, means_along
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis, onto_axes
from fastkm.models.langevin.model import Langevin, choose_substeps, known_as
from fastkm.moments.coefficients import Coefficients

_MOST_VARIABLES = 10
"""An interpolation reads the 2^K corners of a cell."""
_LEAST_MARGIN = 1e-6
"""The least distance of a node from an edge, in bin widths, so that no two nodes coincide."""
_SLOPE_BINS = 1.5
"""The bins over which the slope of the drift is smoothed."""
_MOST_WRITTEN_OUT = 3
"""The most variables for which the interpolation is generated as code that needs no arrays."""
_PILOT_STARTS = 16
_FEWEST_PAIRS = 50
_MOST_IN_THIN_BINS = 0.05
"""The largest share of the pairs that thin bins may hold, which matters in a short record."""


class _Field(NamedTuple):
    """Coefficients without holes, as the kernels interpolate them."""

    nodes: Array
    """The nodes of all axes, end to end."""
    firsts: Array
    """The index of each axis's first node, followed by the number of nodes."""
    values: Array
    """The drift h and then the entries of a matrix, at each point of the grid."""


def _nodes(km: Coefficients, k: int) -> Array:
    """Return the bins' means, and at each end the limit or the next mean around the circle."""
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
    inner = np.stack(
        np.meshgrid(*(axis_nodes[1:-1] for axis_nodes in nodes), indexing="ij"), axis=-1
    )
    slopes = np.nan_to_num(local_fit(km, km.drift, degree=1, width=_SLOPE_BINS).gradient)
    return km.drift + np.einsum("...ik,...k->...i", slopes, inner - km.means)


def _continue_to_ends(values: Array, nodes: Array, axis: Axis, width: int) -> None:
    """Extrapolate linearly from the outermost means, along the first axis of `values`."""
    for end, outer, inner, inner_width in (0, 1, 2, axis.widths[1]), (-1, -2, -3, axis.widths[-2]):
        # The means of two thin bins may lie so close together that their slope is all noise.
        distance = max(abs(nodes[outer] - nodes[inner]), inner_width / 2)
        line = (
            values[outer]
            + (values[outer] - values[inner]) * abs(nodes[end] - nodes[outer]) / distance
        )
        matrices = line[..., width:].reshape(*line.shape[:-1], width, width)
        # A diffusion that would lose its positivity keeps its last value. The drift always goes on.
        is_positive = np.linalg.eigvalsh(matrices)[..., :1] > 0
        values[end] = np.where(
            is_positive | (np.arange(line.shape[-1]) < width), line, values[outer]
        )


def thin_bins(km: Coefficients, empty: Array) -> Array:
    """Mark the bins with too few pairs to be followed, which then count as holes.

    A bin of one or two pairs may have almost no diffusion, or a drift that points outwards, and
    then traps a path. Saved coefficients without means have no thin bins.
    """
    if km.counts is None or not km.has_means:
        return np.zeros(km.shape, bool)
    counts = km.counts[~empty]
    fewest = np.quantile(counts, _MOST_IN_THIN_BINS, weights=counts, method="inverted_cdf")
    return km.counts < min(_FEWEST_PAIRS, fewest)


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
    empty |= thin_bins(km, empty)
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


def values_at(km: Coefficients, points: Array) -> tuple[Array, Array]:
    """Give the drift and the diffusion of `field_model` at some points."""
    from scipy.interpolate import interpn

    roots = noise_matrix(km)
    nodes, firsts, values = _field(km, roots @ roots.swapaxes(-1, -2), "nearest")
    grids = np.split(nodes, firsts[1:-1])
    width = len(grids)
    inside = onto_axes(km.axes, [axis.period for axis in km.axes], points)
    inside = inside.clip([axis.lo for axis in km.axes], [axis.hi for axis in km.axes])
    interpolated = interpn(grids, values.reshape(*map(len, grids), -1), inside)
    return interpolated[:, :width], interpolated[:, width:].reshape(-1, width, width)


def _written_out(field: _Field, axes: Sequence[Axis], columns: Array) -> Any:
    """Give a function of a point that does as `host.interpolated`, for some columns of the field.

    It returns tuples in the shape of `columns`. One variable may be given as a plain number.
    """
    grids = np.split(field.nodes, field.firsts[1:-1])
    lines = ["def interpolated(x):"]
    for k, (grid, axis) in enumerate(zip(grids, axes, strict=True)):
        x = "first_of(x)" if len(grids) == 1 else f"x[{k}]"
        if np.allclose(axis.widths, axis.widths[0], rtol=_LEAST_MARGIN / (2 * axis.bins), atol=0):
            # Each bin holds one node, so a product and a comparison do the work of a search.
            place = f"({x} - {float(axis.lo)}) * {float(1 / axis.widths[0])}"
            lines += [
                f"own = int(min(max({place}, 0.0), {axis.bins - 1.0}))",
                f"at{k} = own + ({x} > grid{k}[own + 1])",
            ]
        else:
            lines.append(f"at{k} = min(max(np.searchsorted(grid{k}, {x}) - 1, 0), {grid.size - 2})")
        lines += [
            f"low, high = grid{k}[at{k}], grid{k}[at{k} + 1]",
            f"share{k} = min(max(({x} - low) / (high - low), 0.0), 1.0)",
        ]
    for corner in range(2 ** len(grids)):
        node, weight = "0", "1.0"
        for k, grid in enumerate(grids):
            upper = (corner >> k) & 1
            node = f"({node}) * {grid.size} + at{k} + {upper}"
            weight += f" * share{k}" if upper else f" * (1 - share{k})"
        lines += [f"node{corner} = np.uint64({node})", f"weight{corner} = {weight}"]

    def value(column: Array) -> str:
        if column.ndim:
            return f"({', '.join(map(value, column))})"
        corners = range(2 ** len(grids))
        return " + ".join(["0.0", *(f"weight{n} * values[node{n}, {column}]" for n in corners)])

    scope: dict[str, Any] = {f"grid{k}": grid for k, grid in enumerate(grids)}
    scope |= {"np": np, "values": field.values, "first_of": host.first_of, "like": host.shaped_like}
    result = f"like(x, {value(columns)})" if columns.shape == (1,) else value(columns)
    exec("\n    ".join([*lines, f"return {result}"]), scope)
    return scope["interpolated"]


def field_model(
    km: Coefficients,
    *,
    dt: float | None = None,
    substeps: int | None = None,
    scheme: str = "heun",
    holes: str = "nearest",
) -> Langevin:
    """Make a Langevin model from estimated coefficients, for lazy runs and ensembles.

    h and D2 are interpolated between the bins' means, and go on in a straight line to the axes'
    limits, which reflect (or wrap).

    Parameters
    ----------
    km : Coefficients
        From `estimate`.
    dt : float, optional
        Between samples. By default, that of `km`.
    substeps : int, optional
        The steps of the integration within each `dt`. By default, as many as a pilot run shows
        Heun's rule to need, or one for Euler's.
    scheme : {"heun", "euler"}
        The integration scheme.
    holes : {"nearest", "refuse"}
        Whether an empty bin takes the values of the nearest filled one. A bin with under 50 pairs
        does so in either case, unless such bins hold over 5 % of the pairs.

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
    functions: tuple[Any, ...] = drift, diffusion
    if width <= _MOST_WRITTEN_OUT:
        whole = _Field(nodes, firsts, field)
        columns = np.arange(width), width + np.arange(width**2).reshape(width, width)
        functions = tuple(_written_out(whole, km.axes, indices) for indices in columns)
    options: dict[str, Any] = {"scheme": scheme, "axes": km.axes, "clip": True}
    options |= labels | {"substeps": 1 if substeps is None else substeps}
    model = Langevin(*functions, **options)
    # A checkpoint identifies the model by the bytecode of these two, so they must not change.
    known_as(model, [drift, diffusion])
    if substeps is None and scheme == "heun":
        fullest = np.argsort(km.probability, axis=None)[::-1][:_PILOT_STARTS]
        choose_substeps(model, km.means.reshape(-1, width)[fullest])
    return model
