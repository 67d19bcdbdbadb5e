"""Coefficients as pandas and xarray objects."""

from __future__ import annotations

from collections.abc import Collection
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from fastkm.base.extras import extra
from fastkm.base.provenance import as_json

_RESERVED = (
    "binning",
    "probability",
    "counts",
    "drift",
    "diffusion",
    "drift_error",
    "diffusion_error",
    "means",
    "lag",
    "counts_by_lag",
    "drift_by_lag",
    "diffusion_by_lag",
    "given",
    "i",
    "j",
)
"""The names that an exported result or sweep may use for itself."""


def _distinct(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _dimensions(km: Any) -> list[str]:
    """Return the binned variables' names, with an underscore added to any that is taken."""
    names: list[str] = []
    for name in km.given:
        names.append(_distinct(name, [*names, *_RESERVED]))
    return names


def _quantities(km: Any) -> dict[str, int]:
    """Return each array's name with its rank: the number of its axes after those of the bins."""
    ranks = {"probability": 0}
    if km.counts is not None:
        ranks["counts"] = 0
    ranks |= {"drift": 1, "diffusion": 2}
    if km.request.errors:
        ranks |= {"drift_error": 1, "diffusion_error": 2}
    return ranks


def _attributes(km: Any) -> dict[str, Any]:
    settings = {
        "dt": km.dt,
        "rates_per": km.time_unit,
        "lags": list(km.lags),
        "backend": km.backend,
    }
    return settings | {"provenance": as_json(km.made_by)}


def to_pandas(km: Any) -> Any:
    import pandas as pd

    grids = np.meshgrid(*km.centres, indexing="ij")
    columns = {name: grid.ravel() for name, grid in zip(_dimensions(km), grids, strict=True)}
    for quantity, rank in _quantities(km).items():
        # The diffusion is symmetric, so one triangle of it is enough.
        for component in combinations_with_replacement(range(len(km.names)), rank):
            name = "_".join([quantity, *(km.names[k] for k in component)])
            columns[_distinct(name, columns)] = getattr(km, quantity)[(..., *component)].ravel()
    for k, name in enumerate(km.given):
        columns[_distinct(f"mean_{name}", columns)] = km.means[..., k].ravel()
    for lag in km.lags if len(km.lags) > 1 else ():
        alone = to_pandas(km.at_lag(lag))
        for name in alone.columns[len(km.given) + 1 : len(alone.columns) - len(km.given)]:
            columns[_distinct(f"{name}_lag{lag}", columns)] = alone[name].to_numpy()
    table = pd.DataFrame(columns)
    table.attrs = _attributes(km)
    return table


def to_xarray(km: Any) -> Any:
    dimensions = _dimensions(km)
    coordinates: dict[str, Any] = {"i": list(km.names), "j": list(km.names)}
    coordinates |= {"given": list(km.given), "lag": list(km.lags)}
    for name, axis, unit in zip(dimensions, km.axes, km.given_units, strict=True):
        coordinates[name] = (name, axis.centres, {"units": unit, "edges": axis.edges})
    arrays = {
        quantity: ([*dimensions, *("i", "j")[:rank]], getattr(km, quantity).copy())
        for quantity, rank in _quantities(km).items()
    }
    arrays["means"] = [*dimensions, "given"], km.means.copy()
    by_lag = list(map(km.at_lag, km.lags))
    for quantity, rank in _quantities(km).items():
        if f"{quantity}_by_lag" in _RESERVED:
            stack = np.stack([getattr(at_lag, quantity) for at_lag in by_lag])
            arrays[f"{quantity}_by_lag"] = ["lag", *dimensions, *("i", "j")[:rank]], stack
    return extra("xarray", "xarray").Dataset(arrays, coordinates, _attributes(km))
