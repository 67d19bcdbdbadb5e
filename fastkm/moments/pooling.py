"""New coefficients from the sums of others: over fewer axes, in some bins, or of two results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from _fastkm_kernels.protocol import Array, Sums
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data.labels import Labels
from fastkm.data.variables import positions

Coefficients: TypeAlias = Any
"""A stand-in for the class, whose module imports this one and so cannot be imported here."""


def with_mean_step(km: Coefficients) -> Coefficients:
    """Set `dt` to the mean of uneven steps. The rates do not depend on it."""
    if not km.request.timed or not (weight := km.rates.total()[0].sum()):
        return km
    step = km.rates.total(times=1)[0].sum() / weight / km.lags[0]
    return replace(km, labels=replace(km.labels, dt=float(step)))


def _totals_of(km: Coefficients, axes: Sequence[int], variables: Sequence[int]) -> Array:
    """Return the columns of the sums that a result with only these axes and variables holds."""
    held = km.rates.products
    wanted = [
        product._replace(
            increments=tuple(sorted(variables[k] for k in product.increments)),
            start=None if product.start is None else axes[product.start],
        )
        for product in km.request.products(len(variables), len(axes) if km.has_means else 0)
    ]
    return km.sums.totals[:, :, [held.index(product) for product in wanted]]


def _with(
    km: Coefficients,
    axes: Sequence[int],
    variables: Sequence[int],
    sums: Sums,
    hidden: Array | None,
) -> Coefficients:
    labels = Labels.of(km, variables)
    given = Labels.of(km.given_labels or km.labels, axes)
    return replace(
        km,
        axes=tuple(km.axes[k] for k in axes),
        labels=labels,
        sums=sums,
        hidden=hidden,
        given_labels=None if given.names == labels.names else given,
    )


def marginal(km: Coefficients, variables: Any) -> Coefficients:
    if km.given_labels is None:
        axes = summed = list(positions(variables, km.names))
    else:
        names = list(dict.fromkeys([*km.given, *km.names]))
        chosen = [names[k] for k in positions(variables, names)]
        axes = [km.given.index(name) for name in chosen if name in km.given]
        summed = [km.names.index(name) for name in chosen if name in km.names]
        summed = summed or list(range(len(km.names)))

    def onto_axes(table: Array) -> Array:
        """Add a table of lags x cells x sums up over the bins of the other variables."""
        if km.hidden is not None:
            table = table * ~km.hidden[:, None]
        by_bin = table.reshape(len(km.lags), *km.shape, -1)
        dimensions = list(range(by_bin.ndim))
        of_lags, *of_axes, of_sums = dimensions
        left = [of_lags, *(of_axes[k] for k in axes), of_sums]
        return np.einsum(by_bin, dimensions, left).reshape(len(km.lags), -1, by_bin.shape[-1])

    counts = onto_axes(km.sums.counts[:, :, None])[:, :, 0]
    return _with(km, axes, summed, Sums(counts, onto_axes(_totals_of(km, axes, summed))), None)


def at_values(km: Coefficients, values: Mapping[str, Any]) -> Coefficients:
    index: list[Any] = [slice(None)] * len(km.axes)
    chosen = positions(list(values), km.given, what="sel")
    for k, value in zip(chosen, values.values(), strict=True):
        axis = km.axes[k]
        index[k] = int(axis.index(checks.finite(value, km.given[k])))
        if index[k] < 0:
            raise InputError(
                f"{value:g} lies outside the bins of {km.given[k]!r}, which go from {axis.lo:g} to "
                f"{axis.hi:g}."
            )
    cells = np.arange(km.sums.counts.shape[1]).reshape(km.shape)[tuple(index)].ravel()
    axes = [k for k in range(len(km.axes)) if k not in chosen]
    summed = range(len(km.names))
    sums = Sums(km.sums.counts.take(cells, 1), _totals_of(km, axes, summed).take(cells, 1))
    return _with(km, axes, summed, sums, None if km.hidden is None else km.hidden[cells])


def _settings(km: Coefficients) -> dict[str, Any]:
    labels = {"variables": km.names, "units": km.units, "given": km.given, "axes": km.axes}
    timing = {"time_unit": km.time_unit, "dt": None if km.request.timed else km.dt}
    return labels | vars(km.request) | timing | {"weight_memory": None}


def added(first: Coefficients, second: Coefficients) -> Coefficients:
    if first.counts is None or second.counts is None:
        raise InputError("Only counted pairs add. Exact or kernel-weighted results do not.")
    for (name, mine), theirs in zip(
        _settings(first).items(), _settings(second).values(), strict=True
    ):
        if mine != theirs:
            raise InputError(
                f"Only results with equal axes and settings add, but they differ in {name}: {mine} "
                f"and {theirs}. A count of bins spans each one's own data, so give both an Axis."
                if name == "axes"
                else f"Only results with equal settings add, but {name} is {mine} and {theirs}."
            )
    both = first, second
    axes = range(len(first.axes) if first.has_means and second.has_means else 0)
    totals = sum(_totals_of(km, axes, range(len(km.names))) for km in both)
    masks = [km.hidden for km in both if km.hidden is not None]
    skipped = [sum(km.at_lag(lag).skipped for km in both) for lag in first.lags]
    return with_mean_step(
        replace(
            first,
            sums=Sums(first.sums.counts + second.sums.counts, np.asarray(totals)),
            backend="+".join(sorted({name for km in both for name in km.backend.split("+")})),
            skipped=skipped[0],
            skipped_later=tuple(skipped[1:]),
            hidden=np.logical_or.reduce(masks) if masks else None,
            made_by=(first.made_by or ({},)) + (second.made_by or ({},)),
        )
    )
