"""Any number of statistics from one pass over a source."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import limits, provenance, storage
from fastkm.base.digest import digest
from fastkm.base.errors import InputError
from fastkm.base.keywords import naming_keywords
from fastkm.base.provenance import Record
from fastkm.base.version import VERSION
from fastkm.data.variables import positions
from fastkm.engine.executor import Executor
from fastkm.engine.identity import Identity
from fastkm.engine.reducer import Together
from fastkm.engine.source import Source
from fastkm.engine.sources import as_source, whole_axes
from fastkm.stats.custom import Custom
from fastkm.stats.results import save_results, stored_results
from fastkm.stats.statistic import (
    Observable,
    Signal,
    Statistic,
    identity_of,
    reducer_of,
    wraps,
)

PIECE_ROWS = 2**20
"""The rows of a piece: 8 MB, which stay in the outer cache from one statistic to the next.

Shorter pieces would spend more of their time in Python, where threads wait for each other. Pieces
begin at fixed rows, so that sums always round alike.
"""


class Summary(dict[str, Any]):
    """The result of each statistic, by its label."""

    _made_by: tuple[Record, ...] = ()

    @property
    def provenance(self) -> dict[str, Any]:
        """A record of what made the results, as for `Coefficients`."""
        return provenance.shown(self._made_by)

    def save(self, path: storage.FilePath, *, overwrite: bool = False) -> None:
        """Write all results to exactly this path, for `fastkm.load`.

        Parameters
        ----------
        path : path
            The file to write. An existing file is replaced if fastkm saved it.
        overwrite : bool
            Whether any other file may be replaced too.
        """
        save_results(path, self, single=False, provenance=self._made_by, overwrite=overwrite)


def rebuild_summary(header: storage.Header, arrays: dict[str, Array]) -> Any:
    results = stored_results(header, arrays)
    if header["single"]:
        return results[""]
    summary = Summary(results)
    summary._made_by = provenance.stored(header)
    return summary


class _Statistics(Together):
    def __init__(self, statistics: Sequence[Statistic], signals: Sequence[Signal]) -> None:
        super().__init__(list(map(reducer_of, statistics, signals)))
        self.needs = self.needs._replace(piece_rows=PIECE_ROWS)
        self.statistics = statistics
        self.variables = [signal.variable for signal in signals]
        self.wraps = any(map(wraps, statistics, self.variables))
        self.labels = signals[0].source.labels
        self.axes = signals[0].source.axes

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the statistics. A worker needs only the reducers, which can pickle a lambda."""
        return vars(self) | {"statistics": ()}

    def identity(self) -> Identity:
        known = [np.array([axis.lo, axis.hi, axis.circular]) for axis in self.axes if axis]
        return {
            "kind of job": "statistics",
            "set of statistics": list(map(identity_of, self.statistics, self.variables)),
            "time step": self.labels.dt,
            "range of values": digest(known),
        }


def _selected(
    data: Any, statistics: Sequence[Statistic], dt: float | None
) -> tuple[Source, list[tuple[int, ...]]]:
    """Return a source of the variables that are used, and each statistic's columns in it."""
    chosen: list[Any] = [0 if isinstance(stat, Custom) else stat.variable for stat in statistics]
    terms = [[variable] if np.ndim(variable) == 0 else variable for variable in chosen]
    used = list(dict.fromkeys(term for summands in terms for term in summands))
    # A name and a position may mean the same variable, so with both, all are kept.
    is_mixed = len({isinstance(term, str) for term in used}) > 1
    is_mixed |= any(isinstance(stat, Custom) for stat in statistics)  # it gets all columns
    source = as_source(data, None if is_mixed else used, dt, most_variables=limits.COLUMNS)
    if not is_mixed:
        terms = [[used.index(term) for term in summands] for summands in terms]
    return source, [positions(summands, source.labels.names) for summands in terms]


@naming_keywords
def summarize(
    source: Any,
    statistics: Mapping[str, Statistic],
    *,
    dt: float | None = None,
    backend: str = "auto",
    threads: int | None = None,
    progress: bool = False,
    checkpoint: storage.FilePath | None = None,
    client: Any = None,
) -> Summary:
    """Stream a source through any number of statistics, in one pass.

    On the CPU, results are the same, bit for bit, for any number of threads, and after a resume.
    A GPU gives the same counts, and sums that agree to rounding.

    Parameters
    ----------
    source : data
        Whatever `estimate` takes, apart from a bare model.
    statistics : dict
        Labels, and objects from `fastkm.stats`.
    dt : float, optional
        The time step. By default the data's own, or 1.
    backend : {"auto", "cpu", "gpu"}
        Where to compute.
    threads : int, optional
        By default, one for each usable core.
    progress : bool
        Whether to show a bar, on a terminal or in a notebook.
    checkpoint : path, optional
        A file in which progress is saved, and from which the same call resumes.
    client : distributed.Client, optional
        A cluster to spread a run, an ensemble or a dask array over.

    Returns
    -------
    stats.Summary
        A dict of the results, under the same labels.

    Examples
    --------
    >>> from fastkm import stats
    >>> summary = summarize([5, 1, 1, 5, 1, 5], {"low": stats.Spells(0, below=2)})
    >>> summary["low"].lengths.tolist(), summary["low"].counts.tolist()
    ([1, 2], [1, 1])
    """
    given = list(statistics.values()) if isinstance(statistics, Mapping) else []
    if not given or not all(isinstance(stat, Statistic) for stat in given):
        raise InputError('statistics must be a dict such as {"lulls": stats.Spells(0, below=3)}.')
    selected, columns = _selected(source, given, dt)
    selected = selected.resuming(checkpoint)
    executor = Executor(backend, threads, progress, checkpoint, client)
    whole_axis = whole_axes(selected, executor, allow_constant=True)
    signals = [Signal(Observable.of(selected, summed), selected, whole_axis) for summed in columns]
    results = executor.run(selected, _Statistics(given, signals)).result
    summary = Summary(zip(statistics, results, strict=True))
    summary._made_by = ({"version": VERSION} | selected.provenance(),)
    return summary


def result_of(source: Any, statistic: Statistic) -> Any:
    """Run `summarize` for a single statistic, and return its result."""
    (result,) = summarize(source, {"only": statistic}).values()
    return result
