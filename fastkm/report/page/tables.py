"""Results as CSV, JSON and NumPy files."""

import io
import json
import math
from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array, terms
from fastkm.analysis import Bootstrap
from fastkm.base.spreadsheet import csv_bytes
from fastkm.base.version import VERSION
from fastkm.moments.coefficients import Coefficients
from fastkm.report.page.wording import rate_unit, titled

EXPORT_VERSION = 1


def columns_csv(columns: Mapping[str, Any]) -> bytes:
    cells = (np.ravel(column).tolist() for column in columns.values())
    return csv_bytes([list(columns), *zip(*cells, strict=True)])


def coefficients_csv(km: Coefficients, spread: Mapping[str, Bootstrap | None]) -> bytes:
    """A row for each bin that is not masked. `spread` may hold "drift" and "diffusion"."""
    shown = np.isfinite(km.drift[..., 0])
    grids = np.meshgrid(*km.centres, indexing="ij")
    head, columns = [titled(km, k) for k in range(len(grids))], [*grids]
    for name in ("probability", "counts"):
        if (values := getattr(km, name)) is not None:
            head.append(name)
            columns.append(values)
    for term in terms(len(km.axes), 2):
        quantity = "drift" if len(term) == 1 else "diffusion"
        index: Any = (..., *term)
        name = f"{quantity} {' x '.join(km.names[k] for k in term)}"
        head.append(f"{name} ({rate_unit(km, term, km.time_unit)})")
        columns.append(getattr(km, quantity)[index])
        if boot := spread.get(quantity):
            head += [f"{name} low", f"{name} high"]
            columns += [end[index] for end in boot.interval()]
    for order in range(3, km.order + 1):
        for k, powers in enumerate(order * np.eye(len(km.axes), dtype=int)):
            head.append(f"D{order} {km.names[k]} (per {km.time_unit})")
            columns.append(km.coefficient(powers))
    return csv_bytes([head, *zip(*(column[shown].tolist() for column in columns), strict=True)])


def arrays_npz(fields: Mapping[str, Coefficients]) -> bytes:
    """Plain arrays named like `exact_joint_drift`, for use without fastkm."""
    arrays: dict[str, Any] = {"version": np.array(EXPORT_VERSION)}
    for prefix, km in fields.items():
        own: dict[str, Array | None] = {f"edges{k}": edges for k, edges in enumerate(km.edges)}
        own |= {name: getattr(km, name) for name in ("drift", "diffusion", "probability", "counts")}
        arrays |= {f"{prefix}_{name}": array for name, array in own.items() if array is not None}
        arrays["rates_per"] = np.array(km.time_unit)
    out = io.BytesIO()
    np.savez_compressed(out, **arrays)
    return out.getvalue()


def _plain(value: Any) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def summary_json(kind: str, content: Mapping[str, Any]) -> bytes:
    """Strict JSON, with null for NaN."""
    stamp = {"format": f"fastkm-{kind}", "version": EXPORT_VERSION, "written_by": VERSION}
    return (json.dumps(_plain({**stamp, **content}), indent=1, allow_nan=False) + "\n").encode()
