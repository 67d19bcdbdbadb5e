"""A user's own function of each chunk, as a statistic."""

from __future__ import annotations

import operator
import pickle
import site
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from _fastkm_kernels.backend import Backend
from _fastkm_kernels.protocol import Array
from fastkm.base import checks, limits, trees
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis
from fastkm.engine.chunk import Chunk
from fastkm.engine.reducer import Reducer, Saved, Totals
from fastkm.engine.source import Cursor, Needs
from fastkm.stats.results import Combined
from fastkm.stats.statistic import Signal, Statistic


@dataclass(frozen=True, init=False)
class Custom(Statistic):
    """Call a function on each chunk of rows, and combine what it returns.

    Chunks are consecutive, lie within one member, and have up to 2**20 rows of their own. Several
    threads may call the function at once. The result is a `Combined`, with its `.value`.

    Parameters
    ----------
    function : callable
        A function of a float64 array, rows x K, with all the variables. For a checkpoint or a file,
        it must return numbers, text or arrays, by themselves or in lists, tuples and dicts.
    overlap : int
        The number of rows to append from after the chunk, as far as its member has any. With 1,
        `numpy.diff` sees each step once.
    combine : callable
        A function that joins the results of two ranges of rows, the earlier one first. It must be
        associative, and must not change them. The default adds numbers and arrays, but it joins
        lists and tuples end to end, and cannot take dicts.

    Examples
    --------
    >>> from fastkm import summarize
    >>> rises = Custom(lambda x: int((np.diff(x[:, 0]) > 0).sum()), overlap=1)
    >>> summarize([0, 1, 3, 2, 4], {"rises": rises})["rises"].value
    3
    """

    function: Callable[[Array], Any]
    overlap: int
    combine: Callable[[Any, Any], Any]

    def __init__(
        self,
        function: Callable[[Array], Any],
        *,
        overlap: int = 0,
        combine: Callable[[Any, Any], Any] = operator.add,
    ) -> None:
        if not (callable(function) and callable(combine)):
            raise InputError("function and combine must be functions.")
        overlap = checks.whole(overlap, "overlap", 0, limits.LAG)
        vars(self).update(variable=None, function=function, overlap=overlap, combine=combine)

    def _reducer(self, signal: Signal) -> Reducer:
        return _Calls(self.function, self.overlap, self.combine)

    def _settings(self) -> list[Any]:
        return [_digest(self.function, self.combine), self.overlap]


def _is_installed(value: Any) -> bool:
    """Tell whether this is an installed package, or something that one exports under its name."""
    home = (
        value
        if isinstance(value, ModuleType)
        else sys.modules.get(getattr(value, "__module__", ""))
    )
    is_offered = home is value or getattr(home, getattr(value, "__name__", ""), None) is value
    places = (*site.getsitepackages(), str(Path(__file__).parents[1]))
    return is_offered and str(getattr(home, "__file__", "")).startswith(places)


def _digest(*functions: Callable[..., Any]) -> str:
    """Return a digest of some functions' code and of all the values that they read."""
    from fastkm.models.langevin.snapshot import Snapshot

    class OfPython(Snapshot):
        """A snapshot of functions that are not compiled, and may use containers and any package."""

        def _copy(self, value: Any) -> Any:
            if isinstance(value, partial):
                value = value.func, value.args, value.keywords
            elif isinstance(value, list | dict | range):
                value = tuple(value.items() if isinstance(value, dict) else value)
            elif isinstance(value, Axis):
                value = value.edges, value.circular
            elif _is_installed(value):
                value = value.__name__
            return super()._copy(value)

    snapshot = OfPython(functions)
    if snapshot.unknown:
        raise InputError(
            "A checkpoint could not tell whether the function's "
            f"{checks.listed(set(snapshot.unknown))} has changed. Let it read only numbers, "
            "arrays, functions, and lists or dicts of those."
        )
    return snapshot.digest


class _Calls(Reducer):
    """A reducer whose totals hold the "value" so far, or nothing before the first chunk."""

    def __init__(self, function: Any, overlap: int, combine: Any) -> None:
        self.function = function
        self.combine = combine
        self.needs = Needs(overlap=overlap)

    def __getstate__(self) -> bytes:
        from numba import cloudpickle  # which, unlike pickle, takes a lambda

        return bytes(cloudpickle.dumps(vars(self)))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def empty(self) -> Totals:
        return {}

    def of(self, chunk: Chunk, backend: Backend) -> Totals:
        # A copy, which the function may change or keep.
        rows = np.array(chunk.rows.host(0, chunk.size + self.needs.overlap), np.float64)
        value = self.function(rows)
        if self.combine is operator.add and not hasattr(value, "__add__"):
            raise InputError(f"A {type(value).__name__} cannot be added. Say how with combine.")
        return {"value": value}

    def merge(self, totals: Totals, later: Totals) -> Totals:
        if not (totals and later):
            return totals or later
        return {"value": self.combine(totals["value"], later["value"])}

    def result(self, totals: Totals) -> Combined:
        return Combined(totals["value"])

    def save(self, totals: Totals) -> Saved:
        return Saved(trees.as_arrays(totals), {})

    def restore(self, saved: Saved, cursor: Cursor) -> Totals:
        return dict(trees.from_arrays(saved.arrays))
