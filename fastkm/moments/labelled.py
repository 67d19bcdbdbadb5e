"""Coefficients as pandas and xarray objects."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import terms
from fastkm.base.extras import extra

_RESERVED = ("binning", "probability", "counts", "drift", "diffusion", "i", "j")


def _distinct(name: str, taken: Collection[str]) -> str:
    return _distinct(name + "_", taken) if name in taken else name


def _dimensions(km: Any) -> list[str]:
    """The variables' names, with an underscore added to one that is taken."""
    names: list[str] = []
    for name in km.names:
        names.append(_distinct(name, [*names, *_RESERVED, "drift_error", "diffusion_error"]))
    return names


def _quantities(km: Any) -> dict[str, int]:
    """Each array to export, with its number of trailing axes."""
    found = {"probability": 0} | ({} if km.counts is None else {"counts": 0})
    found |= {"drift": 1, "diffusion": 2}
    return found | ({"drift_error": 1, "diffusion_error": 2} if km.request.errors else {})


def _attributes(km: Any) -> dict[str, Any]:
    return {"dt": km.dt, "rates_per": km.time_unit, "lags": list(km.lags), "backend": km.backend}


def to_pandas(km: Any) -> Any:
    import pandas as pd

    grids = np.meshgrid(*km.centres, indexing="ij")
    columns = {name: grid.ravel() for name, grid in zip(_dimensions(km), grids, strict=True)}
    for quantity, rank in _quantities(km).items():
        for term in [(), *terms(len(km.axes), 2)]:
            if len(term) == rank:
                name = _distinct("_".join([quantity, *(km.names[k] for k in term)]), columns)
                columns[name] = getattr(km, quantity)[(..., *term)].ravel()
    table = pd.DataFrame(columns)
    table.attrs = _attributes(km)
    return table


def to_xarray(km: Any) -> Any:
    dimensions = _dimensions(km)
    coordinates: dict[str, Any] = {"i": list(km.names), "j": list(km.names)}
    for name, axis, unit in zip(dimensions, km.axes, km.units, strict=True):
        coordinates[name] = (name, axis.centres, {"units": unit, "edges": axis.edges})
    arrays = {
        quantity: ([*dimensions, *"ij"[:rank]], getattr(km, quantity).copy())
        for quantity, rank in _quantities(km).items()
    }
    return extra("xarray", "xarray").Dataset(arrays, coordinates, _attributes(km))
