"""Choosing the method that the data allow, and saying what was done."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastkm.analysis.equations import dynkin, symptoms
from fastkm.analysis.equations.clouds import Bins
from fastkm.analysis.equations.equation import Equation
from fastkm.analysis.equations.generator import exact_step
from fastkm.analysis.equations.terms import Basis, Library
from fastkm.base import checks
from fastkm.base.errors import InputError, warn
from fastkm.data.axis import Axis
from fastkm.engine.sources import as_source
from fastkm.moments.coefficients import Coefficients
from fastkm.moments.estimate import estimate

_GRIDS = {1: (256, 6), 2: (128, 4), 3: (32, 4)}
"""Bins and order, by the number of variables."""
_FINE, _COARSE, _TOO_COARSE = 0.15, 0.5, 2.0
_FEWEST_PAIRS, _MOST_LEFT_OUT = 200, 0.5
_RAREST = 50
"""A bin counts unless it holds this many times less than the average one."""
_PROFILE_BINS = 32


def _bulk(km: Coefficients) -> Coefficients:
    """Without the far excursions of a long record, which would decide a polynomial."""
    return km.where(km.probability * _RAREST * km.probability.size >= 1)


def _around_the_bulk(km: Coefficients) -> list[Axis]:
    """Its axes, or tighter ones where a third of the bins would be wasted."""
    axes, used = [], np.nonzero(np.isfinite(_bulk(km).drift[..., 0]))
    for axis, at in zip(km.axes, used, strict=True):
        tight = Axis(axis.bins, axis.edges[at.min()], axis.edges[at.max() + 1])
        axes.append(tight if 3 * (np.ptp(at) + 1) < 2 * axis.bins else axis)
    return axes


def summed(
    source: Any,
    variables: Any,
    dt: float | None,
    grids: dict[int, tuple[int, int]],
    **options: Any,
) -> Callable[[Sequence[int]], Bins]:
    """What gives the sums at some lags. Ready coefficients have only their own."""
    if isinstance(source, Coefficients):
        if dt is not None:
            raise InputError("Coefficients have their own dt. Give it to estimate.")
        ready = Bins(_bulk(source if variables is None else source.marginal(variables)))
        return lambda lags: ready
    data = as_source(source, variables, dt)
    width = checks.whole(len(data.labels.names), "The number of variables", 1, max(grids))
    if data.pairs(5) < _FEWEST_PAIRS:
        raise InputError(f"This needs {_FEWEST_PAIRS} pairs of rows that are five steps apart.")
    axes: list[Any] = [data.cells(k) or grids[width][0] for k in range(width)]

    def at(lags: Sequence[int]) -> Bins:
        kept = [lag for lag in lags if 2 * data.pairs(lag) >= data.pairs(5)]
        request = {"lags": kept, "order": grids[width][1], **options}
        km = estimate(data, axes, **request)
        if not isinstance(axes[0], Axis):
            axes[:] = _around_the_bulk(km)
            km = km if tuple(axes) == km.axes else estimate(data, axes, **request)
        return Bins(_bulk(km))

    return at


def _white_noise(bins: Bins, memory: np.ndarray) -> tuple[tuple[float, ...], int] | None:
    """Its variances and the lag up to which to integrate, if it explains the memory."""
    variances, reach, longest = [], 3.0, 200.0
    for k, excess in enumerate(memory):
        (early, rise), (late, _) = (
            symptoms.intercept(bins, k, bins.lags[a : a + 4]) for a in (0, 1)
        )
        spread = np.cov(bins.points[:, k], aweights=bins.counts) - early
        if excess and not (
            0 < -0.7 * excess < early < -3 * excess
            and late < 1.25 * early
            and min(rise, spread) > 0
        ):
            return None
        variances.append(early if excess else 0.0)
        if excess:  # where the diffusion's error is least, within a tenth of the relaxation time
            reach = max(reach, 2 + 2.5 * (early / rise) ** (2 / 3))
            longest = min(longest, 0.1 * spread / rise)
    return tuple(variances), max(round(min(reach, longest)), 3)


def _profiles(bins: Bins, fit: dynkin.Fit) -> np.ndarray:
    """For each variable, along it: position, drift and diffusion as binned, and as fitted."""
    out = np.full((bins.width, 5, _PROFILE_BINS), np.nan)
    for k, x in enumerate(bins.points.T):
        place = np.minimum((x - x.min()) / np.ptp(x) * _PROFILE_BINS, _PROFILE_BINS - 1).astype(int)
        rows = [x, bins.moment(1, k, 1) / bins.dt, bins.moment(1, k, 2) / (2 * bins.dt)]
        rows += [f.library.here @ f.orthonormal for f in (fit.drift[k], fit.diffusion[k, k])]
        counts = np.bincount(place, bins.counts, _PROFILE_BINS)
        for row, values in zip(out[k], rows, strict=True):
            sums = np.bincount(place, bins.counts * values, _PROFILE_BINS)
            np.divide(sums, counts, out=row, where=counts >= 20)
    return out


def discover(
    source: Any,
    *,
    variables: Any = None,
    dt: float | None = None,
    drift: int | Basis | None = None,
    diffusion: int | Basis | None = None,
    threads: int | None = None,
    progress: bool = False,
    client: Any = None,
) -> Equation:
    """The sparse equation dx = h dt + sqrt(2 D) dW that binned sums support, in 1 to 3 variables.

    It corrects for the sampling step, and finds and removes white measurement noise. Where the
    data are beyond it, it warns, and the result is not `trusted`. docs/equations.md has the method.

    Parameters
    ----------
    source : data or Coefficients
        Whatever `estimate` takes, or its result. That is best with fine bins, `lags=[1, 2, 3, 4,
        5]` and `order=6`.
    variables : int, str or list of them, optional
        Positions or names. By default, all.
    dt : float, optional
        The time step. By default the data's own, or 1.
    drift : int or dict, optional
        The highest degree of its terms, by default 5 for one variable and 3 for more. Or names
        and functions of arrays, such as `{"sin x": np.sin}`; for several variables they are given
        x, with `x[0]` the first.
    diffusion : int or dict, optional
        The same, by default 4 or 2.
    threads : int, optional
        By default, one for each usable core.
    progress : bool
        Whether to show a bar, on a terminal or in a notebook.
    client : distributed.Client, optional
        A cluster to spread a run, an ensemble or a dask array over.

    Returns
    -------
    Equation
    """
    sums = summed(source, variables, dt, _GRIDS, threads=threads, progress=progress, client=client)
    bins = finest = sums(range(1, 6))
    if bins.counts.sum() < _FEWEST_PAIRS:
        raise InputError(f"This needs {_FEWEST_PAIRS} complete pairs, not {bins.counts.sum():.0f}.")
    degrees = (5, 4) if bins.width == 1 else (3, 2)

    def libraries(own: Bins) -> tuple[Library, Library]:
        h = Library(degrees[0] if drift is None else drift, own.points, own.counts, "drift")
        d = degrees[1] if diffusion is None else diffusion
        return h, Library(d, own.points, own.counts, "diffusion")

    notes, doubts, noise = [], [], (0.0,) * bins.width
    memory = symptoms.memory(bins) if 2 in bins.lags else np.zeros(bins.width)
    if 2 not in bins.lags:
        notes.append("Without a second lag, measurement noise could not be looked for.")
    if kurtosis := symptoms.heavy_tails(bins):
        doubts.append(
            f"The steps have heavy tails (excess kurtosis {kurtosis:.2g}), so they are not those "
            "of a diffusion. Look for outliers, or try analysis.jumps."
        )
    white = _white_noise(bins, memory) if memory.any() and bins.lags[4:] else None
    if white and not doubts:
        noise, reach = white
        bins = sums(np.unique(np.linspace(1, reach, 12).round().astype(int)).tolist())
        lags = [lag for lag in bins.lags if lag <= max(reach, bins.lags[1])]
        fit = dynkin.dynkin(bins, libraries(bins), dynkin.trapezoid(lags), noise)
        sizes = ", ".join(f"{x:.3g}" for x in np.sqrt(noise))
        notes.append(
            f"White measurement noise of sd {sizes} was removed, over lags 1 to {lags[-1]}."
        )
    elif memory.any() or doubts:
        if (memory < 0).any():
            doubts.append(
                "Each step partly undoes the last, and white noise on a finely sampled process "
                "could not be shown to explain it. Noise may be correlated, or a variable hidden."
                if bins.lags[4:]
                else (
                    "There seems to be measurement noise. To remove it, give the data, or five "
                    "lags."
                )
            )
        if (memory > 0).any():
            doubts.append(
                "Each step partly goes on with the last, so at this step the data are not a "
                "diffusion. They may be smoothed, or a variable hidden. Try every n-th row."
            )
        fit = dynkin.dynkin(bins, libraries(bins), dynkin.TRAPEZOID, robust=True)
        notes.append("These terms describe single steps, by the trapezoid rule.")
    else:
        rule = dynkin.SIMPSON if 2 in bins.lags else dynkin.TRAPEZOID
        fit = dynkin.dynkin(bins, libraries(bins), rule)
        how = "Simpson's rule" if 2 in bins.lags else "the trapezoid rule"
        if (
            bins.width == 1
            and max(float(bins.pooled(symptoms.paces(bins, fit))), symptoms.forgetting(bins))
            > _FINE
        ):
            fit, how = exact_step(bins, fit), ""
        elif (
            0 < (share := bins.pooled(fast := symptoms.paces(bins, fit) > _COARSE)) < _MOST_LEFT_OUT
        ):
            bins = bins.only(~fast)
            fit = dynkin.dynkin(bins, libraries(bins), rule)
            notes.append(
                f"Where the drift is too fast for the step, {100 * share:.2g} % of the pairs were "
                "left out."
            )
        notes.append(
            f"The sampling step was corrected for by {how or 'solving the equation over it'}."
        )
    pace, solved = float(bins.pooled(symptoms.paces(bins, fit))), "solving" in notes[-1]
    if pace > (_TOO_COARSE if solved else _COARSE) or (solved and symptoms.forgetting(bins) > 0.85):
        doubts.append("The sampling is too coarse: most of a displacement is gone within a step.")
    elif fit.misfit > 0.1:
        doubts.append(
            f"The terms leave {fit.misfit:.0%} of the drift or diffusion unexplained. Try a higher "
            f"degree, or functions of your own{', or sample more finely' * solved}."
        )
    if not any(each.kept for each in fit.drift):
        notes.append("No drift stands out from chance. A longer record may show one.")
    if any(each.close for each in (*fit.drift, *fit.diffusion.values())):
        notes.append("Other terms fit nearly as well, so the functions are surer than their form.")
    if doubts:
        warn(f"This equation is not to be trusted. {' '.join(doubts)}")
    both = fit.diffusion | {(j, i): each for (i, j), each in fit.diffusion.items()}
    return Equation(
        [each.by_term(each.sizes) for each in fit.drift],
        {pair: each.by_term(each.sizes) for pair, each in both.items()},
        [each.by_term(each.errors) for each in fit.drift],
        {pair: each.by_term(each.errors) for pair, each in both.items()},
        np.sqrt(noise),
        not doubts,
        (*doubts, *notes),
        finest.km.labels,
        np.column_stack([finest.points.min(axis=0), finest.points.max(axis=0)]),
        _profiles(bins, fit),
        pace / bins.dt,
        {**fit.drift[0].library.basis, **fit.diffusion[0, 0].library.basis},
    )
