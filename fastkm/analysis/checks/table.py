"""The study of any table of series: its coefficients, and whether to trust them.

The study computes values and draws nothing. What the data cannot support is left out, with the
reason.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array, Sums
from fastkm.analysis.checks.left_out import LeftOut
from fastkm.analysis.checks.markov import ChapmanKolmogorov, chapman_kolmogorov, diffusion_by_lag
from fastkm.analysis.equations.jumps import Jumps, jumps
from fastkm.analysis.fields.fixed_points import FixedPoint, fixed_points
from fastkm.analysis.intervals.bootstrap import Bootstrap, bootstrap
from fastkm.analysis.intervals.resample import Resample
from fastkm.base.diagnostics import Diagnosed, Diagnostic, collected
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis
from fastkm.data.series import Series
from fastkm.data.trajectories import Trajectories
from fastkm.engine.sources import as_source
from fastkm.moments.coefficients import Coefficients
from fastkm.moments.estimate import estimate

_QUANTITIES = ("drift", "diffusion")
INTERVALS = "Intervals and significance"

# The diffusion depends on the lag if its relative change from one step to two exceeds both
# _LAG_CHANGE and the sampling noise of N rows, _SAMPLING_CHANGE / sqrt(N).
_LAG_CHANGE = 0.15
_SAMPLING_CHANGE = 5
_MARKOV_LEVEL = 0.01
"""The p-value up to which the data count as having memory."""


def over_all_pairs(km: Coefficients) -> Coefficients:
    """Pool all bins into one, also those that are too thin to be shown."""
    sums = Sums(*(array.sum(axis=1, keepdims=True) for array in km.sums))
    axes = tuple(Axis(1, axis.lo, axis.hi, circular=axis.circular) for axis in km.axes)
    return replace(km, axes=axes, sums=sums, request=replace(km.request, min_count=1))


@dataclass(frozen=True)
class VariableStudy:
    """One variable of a table, by itself."""

    coefficients: Coefficients
    uncertainty: dict[str, Bootstrap]
    """The bootstraps of "drift" and "diffusion". Empty without resamples."""
    fixed_points: Sequence[FixedPoint]
    lag_dependence: float | None
    """The diffusion over two steps as a share of that over one, if the two clearly differ."""
    jumps: Jumps | None
    """The jumps, if any were found."""

    @property
    def mean_diffusion(self) -> float:
        """The diffusion over all pairs, those in bins too thin to be shown included."""
        return float(over_all_pairs(self.coefficients).diffusion.item())


@dataclass(frozen=True)
class TableStudy(Diagnosed):
    """The field of all the variables together, and each variable by itself."""

    series: Series
    """The data, or their first rows if they are streamed."""
    rows: int
    """The number of rows in all the data."""
    joint: Coefficients
    variables: list[VariableStudy]
    resampled: bool
    """Whether a bootstrap was made. If not, there are no intervals and no fixed point is tested."""
    memory: ChapmanKolmogorov | None
    """The test of the Markov property, if the data fail it."""
    left_out: LeftOut
    diagnostics: tuple[Diagnostic, ...]


def _uncertainties(
    data: Any,
    alone: Sequence[Coefficients],
    moments: Mapping[str, Any],
    pairs: Mapping[str, Any],
    *,
    seed: int,
    resamples: int,
    threads: int | None,
) -> list[dict[str, Bootstrap]]:
    """Bootstrap the drift and the diffusion of each variable by itself."""
    if not resamples:
        raise InputError("No resamples were asked for.")
    # The data settle which bins are shown, so a resample masks none by its own counts.
    options = {**moments, "order": 2, "min_count": 1}

    def statistic(resample: Resample) -> dict[str, Array]:
        values = {}
        for k, whole in enumerate(alone):
            shown = np.isfinite(whole.drift[:, 0])
            km = resample.estimate(list(whole.axes), variables=k, **options).where(shown)
            for quantity in _QUANTITIES:
                values[f"{k} {quantity}"] = getattr(km, quantity)
        return values

    bootstraps = bootstrap(
        data, statistic, **pairs, seed=seed, resamples=resamples, threads=threads, progress=True
    )
    return [
        {quantity: bootstraps[f"{k} {quantity}"] for quantity in _QUANTITIES}
        for k in range(len(alone))
    ]


def _lag_dependence(rows: Any, k: int, axis: Axis) -> float | None:
    km = estimate(rows, [axis], variables=k, lags=[1, 2])
    one_step, two_steps = diffusion_by_lag(km)[:, 0]
    if not one_step or not two_steps:
        return None
    ratio = float(two_steps / one_step)
    least_change = max(
        _LAG_CHANGE, _SAMPLING_CHANGE / np.sqrt(as_source(rows, takes_uneven=True).size)
    )
    return ratio if abs(ratio - 1) > least_change else None


def _found_jumps(rows: Any, k: int, axis: Axis) -> Jumps | None:
    if axis.circular:
        return None
    test = jumps(rows, variables=k)
    return test if test.found else None


def _memory(rows: Any, seed: int) -> ChapmanKolmogorov | None:
    test = chapman_kolmogorov(rows, seed=seed)
    return test if test.p_value <= _MARKOV_LEVEL else None


def _study_variable(
    rows: Any,
    names: tuple[str, ...],
    k: int,
    km: Coefficients,
    uncertainty: dict[str, Bootstrap],
    left_out: LeftOut,
) -> VariableStudy:
    (axis,) = km.axes
    points = fixed_points(km, uncertainty.get("drift"))
    name = names[k]
    lag_dependence = left_out.attempt(
        f"Lag checks of {name}", partial(_lag_dependence, rows, k, axis)
    )
    # The study of an equation tests a lone variable too. Under one name, a refusal shows once.
    jump_test = "Jumps" if len(names) == 1 else f"Jumps of {name}"
    found_jumps = left_out.attempt(jump_test, partial(_found_jumps, rows, k, axis))
    return VariableStudy(km, uncertainty, points, lag_dependence, found_jumps)


def study_table(
    data: Any,
    series: Series,
    bins: Any,
    moments: Mapping[str, Any],
    pairs: Mapping[str, Any],
    *,
    seed: int,
    resamples: int,
    backend: str,
    threads: int | None,
) -> TableStudy:
    """Estimate the coefficients, and check whether they can be read as those of a diffusion.

    `series` is the data, or their first rows if they are streamed: the checks use only those.
    Trajectories stand in it one after another. `moments` are the options of `estimate` that say
    what to sum, and `pairs` may name the weights, which are the last column, and `max_step`.
    """
    variables = pairs.get("variables")
    pairs = {name: x for name, x in pairs.items() if name != "variables"}
    options = {**moments, **pairs, "backend": backend, "threads": threads}
    with collected(series.account.diagnostics) as noted:
        joint = estimate(data, bins, **options)
    if len(joint.axes) == 1:
        alone = [joint]
    else:
        alone = [
            estimate(data, [axis], variables=k, **options) for k, axis in enumerate(joint.axes)
        ]

    left_out = LeftOut()
    with collected(noted) as noted:
        uncertainties = left_out.attempt(
            INTERVALS,
            lambda: _uncertainties(
                data, alone, moments, pairs, seed=seed, resamples=resamples, threads=threads
            ),
        )
    rows: Any = data if isinstance(data, Trajectories) else series
    if variables:  # the checks take no weights
        series = series.select(variables)
        rows = (
            Trajectories([x.select(variables) for x in rows])
            if isinstance(rows, Trajectories)
            else series
        )
    studies = []
    for k, km in enumerate(alone):
        uncertainty = uncertainties[k] if uncertainties else {}
        studies.append(_study_variable(rows, series.names, k, km, uncertainty, left_out))
    memory = left_out.attempt("Markov checks", partial(_memory, rows, seed))
    return TableStudy(
        series=series,
        rows=as_source(data, takes_uneven=True).size,
        joint=joint,
        variables=studies,
        resampled=uncertainties is not None,
        memory=memory,
        left_out=left_out,
        diagnostics=tuple(noted),
    )
