"""Does a fitted chain behave like the data that it was fitted to?"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.measured import axes_of, correlation, samples_for
from fastkm.core import checks
from fastkm.core.axis import Axis, cell_numbers
from fastkm.core.chain import MarkovChain
from fastkm.core.errors import InputError
from fastkm.core.fit import pair_codes
from fastkm.core.run import Run
from fastkm.core.series import positions

_DAY = 86400


@dataclass(frozen=True, eq=False)
class Comparison:
    """One quantity over `x`, for the `data` and for the `chain`."""

    x: Array
    data: Array
    chain: Array
    distance: float
    """Total variation for probabilities; otherwise the largest absolute difference."""


def _compared(x: Array, data: Array, chain: Array) -> Comparison:
    gaps = np.abs(data - chain)
    return Comparison(x, data, chain, float(np.nanmax(gaps)) if np.isfinite(gaps).any() else np.nan)


def _one(chain: MarkovChain, variable: int | str) -> tuple[int, Axis]:
    column = positions([variable], chain.names)[0]
    return column, axes_of(chain)[column]


def compare_density(chain: MarkovChain, data: Any, variables: Any = None) -> Comparison:
    """The probability of each cell: a marginal for one variable, else the joint. `x` holds the
    cell centres, with a last axis of K for several variables."""
    columns = positions(variables, chain.names)
    axes = tuple(axes_of(chain)[column] for column in columns)
    centres = np.stack(np.meshgrid(*(axis.centres for axis in axes), indexing="ij"), axis=-1)
    shape, laws = centres.shape[:-1], []
    measured = samples_for(chain, data).joined(0)
    for values, weights in ((measured, None), (chain.values, chain.stationary)):
        cells = cell_numbers(axes, values[:, columns]) + 1
        law = np.bincount(cells, weights, centres[..., 0].size + 1)[1:]
        laws.append((law / max(law.sum(), 1e-300)).reshape(shape))
    distance = float(np.abs(laws[0] - laws[1]).sum() / 2)
    return Comparison(centres if columns[1:] else centres[:, 0], laws[0], laws[1], distance)


def compare_autocorrelation(
    chain: MarkovChain, data: Any, variable: int | str, *, lags: int = 144
) -> Comparison:
    """At lags 0 to `lags`; exact for the chain. A circular variable counts as a unit vector."""
    (column, axis), most = _one(chain, variable), checks.whole(lags, "lags", 1, 10**6)
    measured, values = samples_for(chain, data).joined(most)[:, column], chain.values[:, column]
    if axis.circular:
        measured, values = (np.exp(2j * np.pi / axis.period * x) for x in (measured, values))
    later = centred = values - chain.stationary @ values
    matrix, covariance = chain.matrix, np.empty(most + 1)
    for lag in range(most + 1):
        covariance[lag], later = np.vdot(chain.stationary * centred, later).real, matrix @ later
    with np.errstate(invalid="ignore"):
        modelled = covariance / covariance[0]
    return _compared(np.arange(most + 1), correlation(measured, most), modelled)


@dataclass(frozen=True, eq=False)
class Persistence:
    """Spells during which a variable stays at or above `threshold`. Lengths are in steps."""

    threshold: float
    mean_data: float
    mean_chain: float
    survival: Comparison
    """The share of spells that last at least `x` steps."""


def _spells(values: Array, threshold: float, longest: int) -> tuple[float, Array]:
    """The mean length, and the Kaplan-Meier survival: a gap hides a spell's end, not the spell."""
    level = np.concatenate(
        [[np.nan], np.where(np.isnan(values), np.nan, values >= threshold), [np.nan]]
    )
    inside = level == 1
    begins, ends = (np.flatnonzero(np.diff(inside * 1) == step) for step in (1, -1))
    finished, witnessed = level[ends + 1] == 0, level[begins] == 0
    if not (finished & witnessed).any():
        raise InputError(f"No spell above {threshold:g} is seen from its start to its end.")
    mean = ((ends - begins).sum() - (~finished).sum()) / finished.sum()
    lengths, finished = np.minimum(ends - begins, longest + 1)[witnessed], finished[witnessed]
    at_risk = np.bincount(lengths - ~finished, minlength=longest + 2)[::-1].cumsum()[::-1]
    stopped = np.bincount(lengths[finished], minlength=longest + 2)
    return float(mean), np.cumprod(1 - stopped / np.maximum(at_risk, 1))[:longest]


def compare_persistence(
    run: Run, data: Any, variable: int | str, *, threshold: float | None = None, longest: int = 500
) -> Persistence:
    """Spell lengths in a run and in the data; by default above the cell edge nearest the median."""
    (column, axis), longest = _one(run.chain, variable), checks.whole(longest, "longest", 1, 10**7)
    measured = axis.wrap(samples_for(run.chain, data).joined(1)[:, column])
    if threshold is None:
        threshold = axis.edges[np.argmin(np.abs(axis.edges - np.nanmedian(measured)))]
    threshold = checks.finite(threshold, "threshold")
    mean_data, of_data = _spells(measured, threshold, longest)
    mean_run, of_run = _spells(run.chain.values[run.to_states(), column], threshold, longest)
    survival = _compared(np.arange(1, longest + 1), of_data, of_run)
    return Persistence(threshold, mean_data, mean_run, survival)


def compare_daily_cycle(run: Run, data: Any, variable: int | str) -> Comparison:
    """The mean by hour of the day. The chain has no clock, so its cycle is flat."""
    (column, axis), samples = _one(run.chain, variable), samples_for(run.chain, data)
    if (
        samples.start is None
        or samples.labels.dt > _DAY / 4
        or len(samples) * samples.labels.dt < _DAY
    ):
        raise InputError("A daily cycle needs time stamps, at least four a day, over a whole day.")
    offset = (samples.start - samples.start.astype("datetime64[D]")) / np.timedelta64(1, "s")

    def by_hour(values: Array) -> Array:
        hour = ((offset + np.arange(values.size) * samples.labels.dt) % _DAY // 3600).astype(int)
        hour, values = hour[np.isfinite(values)], values[np.isfinite(values)]
        counts = np.bincount(hour, minlength=24)
        if not axis.circular:
            return np.bincount(hour, values, 24) / np.where(counts > 0, counts, np.nan)
        angle = 2 * np.pi / axis.period * values
        mean = np.arctan2(
            np.bincount(hour, np.sin(angle), 24), np.bincount(hour, np.cos(angle), 24)
        )
        return np.where(counts > 0, axis.wrap(mean * axis.period / (2 * np.pi)), np.nan)

    simulated = run.chain.values[run.to_states(), column]
    return _compared(np.arange(24) + 0.5, by_hour(samples.joined(0)[:, column]), by_hour(simulated))


@dataclass(frozen=True)
class Coverage:
    """The share of held-out rows, and of held-out steps, that the rest of the data had seen."""

    states: float
    transitions: float


def held_out_coverage(chain: MarkovChain, data: Any, *, folds: int = 5) -> Coverage:
    """On the chain's cells, holding out each of `folds` contiguous stretches in turn."""
    count = checks.whole(folds, "folds", 2, 1000)
    cells = cell_numbers(axes_of(chain), samples_for(chain, data).joined(1))

    def seen_elsewhere(codes: Array) -> float:
        codes = codes[codes >= 0]
        fold = np.arange(codes.size) * count // max(codes.size, 1)
        _, first, which = np.unique(codes, return_index=True, return_inverse=True)
        last = np.zeros(first.size, np.int64)
        np.maximum.at(last, which, fold)
        return float((fold[first] != last)[which].sum() / max(codes.size, 1))

    return Coverage(seen_elsewhere(cells), seen_elsewhere(pair_codes(cells, cells.max() + 1, 1)))


@dataclass(frozen=True, eq=False)
class Stationarity:
    means: Array
    """Each window's mean, windows x K."""
    expected: Array
    """The mean under the stationary law."""
    score: float
    """The largest t statistic, over the variables, of a trend or of an offset from `expected`."""
    stationary: bool
    """Whether that is within chance at the 0.1 % level."""


def stationarity(run: Run, *, windows: int = 20) -> Stationarity:
    """Whether a run's window means hold steady at the stationary mean. Uses constant memory."""
    from scipy.special import stdtrit

    count, chain = checks.whole(windows, "windows", 4, run.steps), run.chain
    visits, size, done = np.zeros((count, len(chain.names))), run.steps // count, 0
    for states in run.iter_states(2**22):
        for window in range(done // size, min(-(-(done + states.size) // size), count)):
            part = states[max(window * size - done, 0) : (window + 1) * size - done]
            visits[window] += np.bincount(part, minlength=chain.states) @ chain.values
        done += states.size
    means, expected = visits / size, chain.stationary @ chain.values
    time = np.arange(count) - (count - 1) / 2
    slope = time @ means / (time @ time)
    scatter = np.sqrt(
        ((means - means.mean(axis=0) - np.outer(time, slope)) ** 2).sum(axis=0) / (count - 2)
    )
    shift = np.maximum(
        abs(slope) * np.sqrt(time @ time), abs(means.mean(axis=0) - expected) * count**0.5
    )
    floor = 1e-9 * np.abs(chain.values).max(axis=0) + 1e-300
    score = float((shift / np.maximum(scatter, floor)).max())
    bound = stdtrit(count - 2, 1 - 0.001 / (4 * len(expected)))
    return Stationarity(means, expected, score, bool(score < bound))
