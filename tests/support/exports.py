"""Programs read what fastkm exports, so an export keeps all that the last release put in it."""

import json
from pathlib import Path

import numpy as np

RELEASED = Path(__file__).parents[1] / "data/v1/exports"
BY_DATA = {"dropped", "changed", "lull_hours_by_return_period"}
"""The keys under these depend on the data or on the settings."""


def lost_keys(before, now, by_data, path=""):
    if isinstance(before, dict | list) and type(now) is not type(before):
        yield path
    elif isinstance(before, list):
        for old, new in zip(before[:1], now, strict=False):
            yield from lost_keys(old, new, by_data, f"{path}/0")
    elif isinstance(before, dict) and path.rpartition("/")[2] in by_data:
        yield from lost_keys([*before.values()], [*now.values()], by_data, path)
    elif isinstance(before, dict):
        for key, old in before.items():
            if key in now:
                yield from lost_keys(old, now[key], by_data, f"{path}/{key}")
            else:
                yield f"{path}/{key}"


def assert_keeps_keys(path, released, by_data=()):
    """`by_data` names further objects whose keys depend on the data."""
    before, now = (json.loads(file.read_text("utf-8")) for file in (RELEASED / released, path))
    assert (now["format"], now["version"]) == (before["format"], before["version"])
    lost = list(lost_keys(before, now, {*BY_DATA, *by_data}))
    assert not lost, lost


def assert_keeps_arrays(path, released):
    with np.load(RELEASED / released) as before, np.load(path) as now:
        assert now["version"] == before["version"]
        for name, old in before.items():
            assert (now[name].ndim, now[name].dtype.kind) == (old.ndim, old.dtype.kind), name
