"""Results as CSV, JSON and NumPy files."""

import io
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from enum import Enum
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array, terms
from fastkm.analysis import Bootstrap
from fastkm.base.spreadsheet import csv_bytes
from fastkm.base.version import VERSION
from fastkm.data.account import Account
from fastkm.moments.coefficients import Coefficients
from fastkm.report.page.wording import rate_unit, titled

EXPORT_VERSION = 1
"""The version of the layout of summary.json and arrays.npz."""

Uncertainty = Mapping[str, Bootstrap | None]
"""Bootstrap results under the optional keys "drift" and "diffusion"."""


def columns_csv(columns: Mapping[str, Any]) -> bytes:
    cells = (np.ravel(column).tolist() for column in columns.values())
    return csv_bytes([list(columns), *zip(*cells, strict=True)])


def records_csv(records: Sequence[Mapping[str, Any]]) -> bytes:
    """Format records that have the same keys as CSV, with a line for each."""
    head = list(records[0])
    lines = [list(record.values()) for record in records]
    return csv_bytes([head, *lines])


def _bin_columns(km: Coefficients) -> Iterator[tuple[str, Array]]:
    for k, centres in enumerate(np.meshgrid(*km.centres, indexing="ij")):
        yield titled(km.given_labels or km, k), centres
    yield "probability", km.probability
    if km.counts is not None:
        yield "counts", km.counts


def _drift_and_diffusion_columns(
    km: Coefficients, uncertainty: Uncertainty
) -> Iterator[tuple[str, Array]]:
    for variables in terms(len(km.names), 2):
        quantity = "drift" if len(variables) == 1 else "diffusion"
        index: Any = (..., *variables)
        name = f"{quantity} {' x '.join(km.names[k] for k in variables)}"
        yield f"{name} ({rate_unit(km, variables, km.time_unit)})", getattr(km, quantity)[index]
        if resampled := uncertainty.get(quantity):
            low, high = resampled.interval()
            yield f"{name} low", low[index]
            yield f"{name} high", high[index]


def _higher_order_columns(km: Coefficients) -> Iterator[tuple[str, Array]]:
    """Yield the coefficients of order 3 and above of each variable, without the mixed ones."""
    for order in range(3, km.order + 1):
        for k, powers in enumerate(order * np.eye(len(km.names), dtype=int)):
            yield f"D{order} {km.names[k]} (per {km.time_unit})", km.coefficient(powers)


def coefficients_csv(km: Coefficients, uncertainty: Uncertainty) -> bytes:
    """Format coefficients as CSV, with a line for each bin that is not masked."""
    columns = [
        *_bin_columns(km),
        *_drift_and_diffusion_columns(km, uncertainty),
        *_higher_order_columns(km),
        *(
            (f"mean {titled(km.given_labels or km, k)}", km.means[..., k])
            for k in range(len(km.axes))
        ),
    ]
    shown = np.isfinite(km.drift[..., 0])
    head = [title for title, _ in columns]
    cells = [values[shown].tolist() for _, values in columns]
    return csv_bytes([head, *zip(*cells, strict=True)])


def arrays_npz(fields: Mapping[str, Coefficients]) -> bytes:
    """Pack plain arrays named like `exact_joint_drift`, for use without fastkm."""
    arrays: dict[str, Any] = {"version": np.array(EXPORT_VERSION)}
    for prefix, km in fields.items():
        for k, edges in enumerate(km.edges):
            arrays[f"{prefix}_edges{k}"] = edges
        for name in ("drift", "diffusion", "probability", "counts", "means"):
            values = getattr(km, name)
            if values is not None:
                arrays[f"{prefix}_{name}"] = values
        arrays["rates_per"] = np.array(km.time_unit)
    out = io.BytesIO()
    np.savez_compressed(out, **arrays)
    return out.getvalue()


def _plain(value: Any) -> Any:
    """Convert a value, recursively, to the types that JSON has."""
    if is_dataclass(value) and not isinstance(value, type):
        shown = (
            {"notes": value.notes, "warnings": value.warnings} if isinstance(value, Account) else {}
        )
        value = {field.name: getattr(value, field.name) for field in fields(value)} | shown
    if isinstance(value, Enum):
        value = value.name.lower()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def summary_json(kind: str, content: Mapping[str, Any]) -> bytes:
    """Format a summary as strict JSON, with null for NaN."""
    header = {"format": f"fastkm-{kind}", "version": EXPORT_VERSION, "written_by": VERSION}
    text = json.dumps(_plain({**header, **content}), indent=1, allow_nan=False)
    return f"{text}\n".encode()
