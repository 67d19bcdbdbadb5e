"""What made a result: the model, its parameters, the seed, the streams, the steps, the version."""

import json
from collections.abc import Sequence
from typing import Any

Record = dict[str, Any]
"""That of one job, as JSON can hold it."""


def _shown(key: str, value: Any) -> Any:
    return range(value["start"], value["stop"], value["step"]) if key == "streams" else value


def shown(records: Sequence[Record]) -> dict[str, Any]:
    """Join those of the jobs in a sum. An entry in which they differ becomes a list."""
    joined = {}
    for key in dict.fromkeys(key for record in records for key in record):
        values = [_shown(key, record[key]) if key in record else None for record in records]
        joined[key] = values[0] if values.count(values[0]) == len(values) else values
    return joined | ({"parts": len(records)} if len(records) > 1 else {})


def as_json(records: Sequence[Record]) -> str:
    """For the attributes of an export, which netCDF and Parquet can hold only as text."""
    return json.dumps(
        shown(records), default=lambda x: {"start": x.start, "stop": x.stop, "step": x.step}
    )


def stored(header: dict[str, Any]) -> tuple[Record, ...]:
    """Give the records of a file. An old one has none."""
    records = tuple(map(dict, header.get("provenance", ())))
    shown(records)  # which checks them
    return records
