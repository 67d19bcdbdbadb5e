"""The forward check: a comparison of an equation's run with its data.

The data are cut into segments, and the equation is run from the first row of each. If it is right,
a segment and its run are two draws from one distribution. So each statistic's differences are
symmetric about 0, and their sum is judged against their own size. That needs no model of the
sampling error, and holds for data that start far from equilibrium too. If the differences lean one
way early and the other way late, the process itself has changed.
"""

import math
from collections.abc import Iterator
from itertools import combinations
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import Array
from fastkm.analysis.equations.clouds import Bins
from fastkm.analysis.equations.dynkin import Fit
from fastkm.analysis.equations.findings import Mismatch, Outcome, Quantity
from fastkm.analysis.equations.symptoms import paces
from fastkm.data.axis import Axis
from fastkm.engine.executor import Executor
from fastkm.engine.source import Source

_STEPS = 2**17
"""The most steps of a run. Only the beginning of a longer record is compared."""
_SEGMENTS = 64
_FEWEST_IN_A_SEGMENT = 16
_PACE_OF_A_STEP = 0.1
"""The relaxation rate times a substep, at which Heun's scheme is right to 0.2 %."""
_MOST_SUBSTEPS = 64
_NODES = {1: 2048, 2: 128, 3: 33}
"""The nodes of the equation's table along each variable, by the number of variables."""
_MARGIN = 0.5
"""The table's extent beyond each end of the data, as a share of their range."""
_READ_ROWS = 2**18

_MOST_RUNS = 4
"""The most runs from each segment's start. More runs reduce their own scatter."""
_FALSE_ALARMS = 0.02
_FALSE_CHANGES = 0.01
_SHARES_BELOW = (0.05, 0.25, 0.5, 0.75, 0.95)
_LAG_FACTOR = 4
_NOTABLE_SHARE = 0.01
_NOTABLE_MOMENT = 0.04
"""A difference of less is within the error of the run's own steps, or of binned data."""
_NOTABLE_MEMORY = 0.1
"""The share of the drift that may depend on the past."""
_SORTED_ROWS = 2**14
_DENSITY_POINTS = 32


class _Sample(NamedTuple):
    """Every `stride`-th row of some data."""

    values: Array
    bounds: Array
    """The bounds of the segments, each of which begins with a complete row."""
    is_a_path: bool = True
    """Whether the rows are a path, and not independent draws from the data's histogram."""
    runs: int = 1
    """The number of times that the rows are repeated, once for each run."""

    def repeated(self, runs: int) -> "_Sample":
        size = len(self.values)
        firsts = self.bounds[:-1] + size * np.arange(runs)[:, None]
        return _Sample(
            np.tile(self.values, (runs, 1)), np.append(firsts, runs * size), self.is_a_path, runs
        )


def _segments(values: Array, members: Array) -> _Sample:
    rows = np.arange(len(values))
    length = max(len(values) // _SEGMENTS, _FEWEST_IN_A_SEGMENT)
    member_begins = np.maximum.accumulate(np.where(np.diff(members, prepend=-1) != 0, rows, 0))
    begins = np.flatnonzero((rows - member_begins) % length == 0)
    complete = np.isfinite(values).all(axis=1)
    values[~complete] = np.nan
    known = np.flatnonzero(complete)
    firsts = np.unique(known[np.searchsorted(known, begins[begins <= known[-1]])])
    return _Sample(values[firsts[0] :], np.append(firsts, len(values)) - firsts[0])


def _read(source: Source, threads: int | None, stride: int, wanted: int) -> _Sample | None:
    parts = []
    members = []
    done = 0
    for chunk in Executor(threads=threads).chunks(source, chunk_rows=_READ_ROWS):
        rows = np.arange(-done % stride, chunk.size, stride)
        values = chunk.rows.host(0, chunk.size)[rows].astype(np.float64)
        done += chunk.size
        if np.isfinite(values).all(axis=1).any():
            parts.append(values)
            members.append(chunk.member + np.searchsorted(chunk.rows.cuts, rows, "right"))
        elif parts:  # a gap, which needs no more than one row
            parts.append(values[:1] * np.nan)
            members.append(np.full(len(parts[-1]), -1))
        if sum(map(len, parts)) >= wanted:
            break
    if not parts:
        return None
    return _segments(np.concatenate(parts)[:wanted], np.concatenate(members)[:wanted])


def _drawn(bins: Bins, rows: int, rng: np.random.Generator) -> _Sample:
    km = bins.km
    assert km.counts is not None
    cells = np.unravel_index(
        rng.choice(km.counts.size, rows, p=km.counts.ravel() / km.counts.sum()), km.shape
    )
    columns = [
        axis.edges[at] + axis.widths[at] * rng.random(rows)
        for axis, at in zip(km.axes, cells, strict=True)
    ]
    return _segments(np.column_stack(columns), np.zeros(rows, int))._replace(is_a_path=False)


def _table(fit: Fit, axes: tuple[Axis, ...], values: Array, dt: float) -> tuple[Array, Array]:
    """Tabulate the drift and the noise matrix on a grid, as the kernel takes them."""
    width = len(axes)
    lowest = np.nanmin(values, axis=0)
    extent = np.nanmax(values, axis=0) - lowest
    wraps = [axis.circular for axis in axes]
    lowest = np.where(wraps, [axis.lo for axis in axes], lowest - _MARGIN * extent)
    extent = np.where(wraps, [axis.hi - axis.lo for axis in axes], (1 + 2 * _MARGIN) * extent)
    nodes = _NODES[width]
    spacing = np.maximum(extent / (nodes - 1), np.finfo(float).tiny)
    points = lowest + spacing * np.indices((nodes,) * width).reshape(width, -1).T

    roots = np.zeros((width, width, len(points)))
    with np.errstate(all="ignore"):  # a user's terms may have no value beyond the data
        drift = np.array([h.at(points) for h in fit.drift])
        # Cholesky's factor, in which a negative diffusion counts as none.
        for j, i in sorted(fit.diffusion):
            rest = 2 * dt * fit.diffusion[j, i].at(points) - (roots[i, :j] * roots[j, :j]).sum(
                axis=0
            )
            if i == j:
                roots[i, i] = np.sqrt(np.maximum(rest, 0))
            else:
                roots[i, j] = np.where(roots[j, j] > 0, rest / roots[j, j], 0)
        table = np.vstack([dt * drift, roots.reshape(width * width, -1)]).T
    grid = np.array([lowest, spacing, [nodes] * width, wraps], np.float64)
    return np.ascontiguousarray(np.nan_to_num(table, posinf=0, neginf=0)), grid


class _Contributions(NamedTuple):
    """Each row's contribution to a statistic, in the data and in the run."""

    quantity: Quantity
    variables: tuple[int, ...]
    where: float
    """The value or the lag, if the statistic has one."""
    both: Array
    counted: int
    notable: float
    """The least difference that counts."""


def _coordinates(both: Array, axis: Axis) -> Array:
    """Standardise a variable by the data's mean and variance: coordinates x (data, run) x rows."""
    if axis.circular:
        angles = 2 * np.pi * both / axis.period
        coordinates = np.array([np.cos(angles), np.sin(angles)])
    else:
        coordinates = both[None].copy()
    coordinates -= np.nanmean(coordinates[:, :1], axis=-1, keepdims=True)
    spread = np.sqrt(np.nanmean(coordinates[:, 0] ** 2, axis=-1).sum())
    return np.nan_to_num(coordinates / (spread or 1), copy=False).astype(np.float32)


def _apart_from(present: Array, values: Array) -> Array:
    """Remove from some values their regression on the present, in the data and in the run."""
    slopes = np.einsum("bt,bt->b", present, values) / np.einsum("bt,bt->b", present, present).clip(
        1e-30
    )
    return values - slopes[:, None] * present


def _over_lags(k: int, scaled: Array, known: Array, bounds: Array) -> Iterator[_Contributions]:
    """Yield the statistics of one variable that compare rows a lag apart within a segment."""
    lengths = np.diff(bounds)
    since_start = np.arange(known.size) - bounds[:-1].repeat(lengths)
    changes = np.zeros_like(scaled)
    changes[..., :-1] = np.diff(scaled) * (known[1:] & known[:-1] & (since_start[1:] > 0))
    innovations = [_apart_from(*pair) for pair in zip(scaled, changes, strict=True)]
    of_a_step = float(np.mean(changes[:, 0] ** 2) * len(scaled)) or 1.0
    totals = np.cumsum(scaled, axis=-1, dtype=np.float64)
    lag = 1
    while 2 * lag <= lengths.max():
        is_paired = known[lag:] & known[:-lag] & (since_start[lag:] >= lag)
        pairs = max(int(is_paired.sum()), 1)
        terms = np.zeros(scaled.shape[1:], np.float32)
        terms[:, lag:] = ((scaled[..., lag:] - scaled[..., :-lag]) ** 2).sum(axis=0) * is_paired
        notable = _NOTABLE_MOMENT * terms[0].sum() / pairs
        yield _Contributions(Quantity.SQUARED_CHANGE, (k,), lag, terms, pairs, notable)
        if lag > 1:
            terms = np.zeros_like(terms)
            for present, total, innovation in zip(scaled, totals, innovations, strict=True):
                past = (total[:, lag:] - total[:, :-lag]).astype(np.float32) * is_paired
                past = _apart_from(present[:, lag:] * is_paired, past)
                terms[:, lag:] += past * innovation[:, lag:] / (past[0].std() or 1)
            # In these units, a drift that holds the variable moves it by half its squared step.
            yield _Contributions(
                Quantity.MEMORY, (k,), lag, terms, pairs, _NOTABLE_MEMORY * of_a_step / 2
            )
        lag *= _LAG_FACTOR


def _statistics(sample: _Sample, both: Array, axes: tuple[Axis, ...]) -> Iterator[_Contributions]:
    """Yield all statistics. `both` is variables x (data, run) x rows, with NaN in the gaps."""
    known = np.isfinite(both[0, 0])
    count = int(known.sum())
    coordinates = list(map(_coordinates, both, axes))
    for k, scaled in enumerate(coordinates):
        for value in np.quantile(both[k, 0, known][:: count // _SORTED_ROWS + 1], _SHARES_BELOW):
            yield _Contributions(
                Quantity.SHARE_BELOW, (k,), value, both[k] < value, count, _NOTABLE_SHARE
            )
        yield _Contributions(
            Quantity.VARIANCE, (k,), 0, (scaled**2).sum(axis=0), count, _NOTABLE_MOMENT
        )
        if sample.is_a_path:
            yield from _over_lags(k, scaled, known, sample.bounds)
    for i, j in combinations(range(len(axes)), 2):
        products = coordinates[i][0] * coordinates[j][0]
        yield _Contributions(Quantity.CORRELATION, (i, j), 0, products, count, _NOTABLE_MOMENT)


def _change(differences: Array, notable: float) -> float:
    """Return the p-value of a change along the record, from the segments' differences.

    Without a change, their centred running sum is a Brownian bridge. `notable` is the least sum of
    the differences that counts.
    """
    largest = abs(np.cumsum(differences - differences.mean())).max()
    if largest <= notable / 2:  # as when each half is off by that share of it
        return 1.0
    return float(2 * np.exp(-2 * largest**2 / (differences @ differences)))


def _compared(
    sample: _Sample, both: Array, axes: tuple[Axis, ...], stride: int
) -> tuple[list[Mismatch], bool]:
    """Find each quantity's clearest mismatch, and whether the process changes along the record."""
    scored = []
    changes = []
    for quantity, variables, where, terms, counted, notable in _statistics(sample, both, axes):
        of_data, of_run = np.add.reduceat(terms, sample.bounds[:-1], axis=1, dtype=np.float64)
        differences = (of_run - of_data).reshape(sample.runs, -1).sum(axis=0)
        changes.append(_change(differences, notable * counted))
        # Draws from a histogram lack the data's own sampling error, which is like the run's.
        variance = differences @ differences * (1 if sample.is_a_path else 1 + sample.runs)
        measured = of_data.sum() / counted
        simulated = of_run.sum() / counted
        if abs(simulated - measured) > notable:
            score = abs(differences.sum()) / np.sqrt(variance)
            where *= stride if quantity is not Quantity.SHARE_BELOW else 1
            scored.append((score, Mismatch(quantity, variables, where, measured, simulated)))
    tests = len(changes)
    # Bonferroni's correction: all tests share the rate of false alarms.
    bound = NormalDist().inv_cdf(1 - _FALSE_ALARMS / (2 * tests))
    clearest_last = sorted((pair for pair in scored if pair[0] > bound), key=lambda pair: pair[0])
    mismatches = list({mismatch.quantity: mismatch for _, mismatch in clearest_last}.values())
    return mismatches, min(changes) < _FALSE_CHANGES / tests


def _densities(both: Array) -> Array:
    """Bin the data and the run, as variables x (position, data's density, run's) x points."""
    densities = []
    for pair in both:
        known = pair[:, np.isfinite(pair[0])]
        limits = known.min(), known.max()
        (data, edges), (run, _) = (
            np.histogram(values, _DENSITY_POINTS, limits, density=True) for values in known
        )
        densities.append([(edges[1:] + edges[:-1]) / 2, data, run])
    return np.array(densities)


def _stepping(bins: Bins, fit: Fit, source: Source | None) -> tuple[int, int]:
    """Choose the stride between the rows that are compared, and the substeps in a stride."""
    of_drift = np.quantile(paces(bins, fit.drift), 0.9, weights=bins.counts, method="inverted_cdf")
    squares = [bins.pooled(bins.moment(1, k, 2)) for k in range(bins.width)]
    pace = max(of_drift, np.max(squares / bins.spreads**2) / 2)
    in_a_member = source.size / source.members if source else np.inf
    in_a_segment = min(in_a_member, bins.counts.sum() / _SEGMENTS)
    stride = max(int(min(_PACE_OF_A_STEP / pace, in_a_segment / _FEWEST_IN_A_SEGMENT)), 1)
    return stride, min(math.ceil(stride * pace / _PACE_OF_A_STEP), _MOST_SUBSTEPS)


def checked_forwards(
    fit: Fit, bins: Bins, noise: tuple[float, ...], source: Source | None, threads: int | None
) -> Outcome:
    """Run the fitted equation, and compare it with the data.

    Without a `source`, only the stationary distribution is compared, with the counts of the bins.
    """
    rng = np.random.default_rng(0)
    axes = bins.km.axes
    stride, substeps = _stepping(bins, fit, source)
    rows = _STEPS // substeps
    sample = source and _read(source, threads, stride, rows)
    sample = sample or _drawn(bins, min(rows, int(bins.counts.sum()) // stride), rng)
    sample = sample.repeated(int(np.clip(rows // len(sample.values), 1, _MOST_RUNS)))

    run = sample.values.copy()
    if noise:  # the starts are blurred, which would add to the variance
        mean = bins.pooled(bins.points)
        shrinkage = np.sqrt(np.maximum(1 - noise / bins.spreads**2, 0))
        run = mean + (run - mean) * np.where(bins.chart.periods, 1, shrinkage)
    table, grid = _table(fit, axes, sample.values, stride * bins.dt / substeps)
    kicks = rng.standard_normal((len(run), substeps, bins.width), np.float32)
    escapes = host.through_table(table, grid, (0,) * bins.width, kicks, sample.bounds, run)
    if noise:
        run += np.sqrt(noise) * rng.standard_normal(run.shape)

    run[np.isnan(sample.values)] = np.nan
    both = np.array(
        [
            axis.wrap(values)
            for axis, values in zip(axes, np.stack([sample.values.T, run.T], axis=1), strict=True)
        ]
    )
    mismatches, changes = _compared(sample, both, axes, stride)
    return Outcome(mismatches, changes, bool(escapes), _densities(both))
