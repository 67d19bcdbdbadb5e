"""The provenance of a result: its model, parameters, seed, streams, steps and fastkm version."""

import json
from collections.abc import Sequence
from typing import Any

Record = dict[str, Any]
"""The provenance of one job, in a form that JSON can hold."""


def _shown(key: str, value: Any) -> Any:
    return range(value["start"], value["stop"], value["step"]) if key == "streams" else value


def shown(records: Sequence[Record]) -> dict[str, Any]:
    """Join the records of jobs whose results were added. An entry that differs becomes a list."""
    joined = {}
    for key in dict.fromkeys(key for record in records for key in record):
        values = [_shown(key, record[key]) if key in record else None for record in records]
        joined[key] = values[0] if values.count(values[0]) == len(values) else values
    return joined | ({"parts": len(records)} if len(records) > 1 else {})


def as_json(records: Sequence[Record]) -> str:
    """Return the joined records as JSON, since netCDF and Parquet attributes hold only text."""
    return json.dumps(
        shown(records), default=lambda x: {"start": x.start, "stop": x.stop, "step": x.step}
    )


def stored(header: dict[str, Any]) -> tuple[Record, ...]:
    """Return the records in a file's header. An old file has none."""
    records = tuple(map(dict, header.get("provenance", ())))
    shown(records)  # raises if a record is malformed
    return records
