"""Any number of statistics from one pass over a source."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from _fastkm_kernels.pool import ordered_map
from _fastkm_kernels.protocol import Array, Backend
from fastkm.base import checks, storage
from fastkm.base.errors import InputError
from fastkm.data.series import positions
from fastkm.engine.driver import Driver
from fastkm.engine.protocols import Block, Cursor, Needs, Reducer, Source, Totals
from fastkm.engine.runs import Decoded
from fastkm.engine.sources import as_source, spans
from fastkm.stats.results import save_results, stored_results
from fastkm.stats.statistic import Signal, Statistic, Tracker

GRAIN = 2**18
"""The rows of a piece. Pieces have fixed places, so that their rounding always repeats."""


class Summary(dict[str, Any]):
    """The result of each statistic, by its label."""

    def save(self, path: storage.FilePath) -> None:
        """Write all results to exactly this path, for `fastkm.load`.

        Parameters
        ----------
        path : path
            The file.
        """
        save_results(path, self, False)


def rebuild_summary(header: storage.Header, arrays: dict[str, Array]) -> Any:
    results = stored_results(header, arrays)
    return results[""] if header["single"] else Summary(results)


def _values(piece: Block, columns: tuple[int, ...]) -> Array:
    if isinstance(piece.rows.array, Decoded):
        return piece.rows.array.total(columns)
    rows = piece.rows.host(0, len(piece.rows))
    total = rows[:, columns[0]].astype(np.float64)
    with np.errstate(invalid="ignore"):
        for column in columns[1:]:
            total += rows[:, column]
    return total


class _Trackers(Reducer):
    """Its totals are those of each tracker, by position."""

    regroups = False

    def __init__(self, trackers: Sequence[Tracker], columns: Sequence[tuple[int, ...]], span: int):
        self.trackers, self.columns = trackers, columns
        self.needs = Needs(max(tracker.reach for tracker in trackers), span=span)

    def empty(self) -> Totals:
        return {str(k): tracker.empty() for k, tracker in enumerate(self.trackers)}

    def _of_piece(self, piece: Block) -> Totals:
        totals = {}
        for columns in dict.fromkeys(self.columns):
            x = _values(piece, columns)
            for k, tracker in enumerate(self.trackers):
                if self.columns[k] == columns:
                    totals[str(k)] = tracker.of(x, piece)
        return totals

    def of(self, block: Block, backend: Backend) -> Totals:
        pieces = block.pieces(GRAIN, self.needs.reach)
        threads = backend.threads if block.size > 2**14 * (block.rows.cuts.size + 1) else 1
        return reduce(self.merge, ordered_map(self._of_piece, pieces, threads))

    def merge(self, totals: Totals, later: Totals) -> Totals:
        return {k: self.trackers[int(k)].merge(own, later[k]) for k, own in totals.items()}

    def save(self, totals: Totals, cursor: Cursor) -> tuple[storage.Header, dict[str, Array]]:
        arrays = {
            f"{k}.{name}": np.concatenate(x) if isinstance(x, list) else np.asarray(x)
            for k, own in totals.items()
            for name, x in own.items()
        }
        return super().save(arrays, cursor)

    def restore(
        self, progress: storage.Header, arrays: dict[str, Array], source: Source
    ) -> tuple[Totals, Cursor]:
        def restored(name: str, like: Any) -> Any:
            if isinstance(like, list):
                return [storage.stored(arrays, name, "f", (-1, *like[0].shape[1:]))]
            shape = tuple(length or -1 for length in np.shape(like))
            return storage.stored(arrays, name, np.asarray(like).dtype.kind, shape)

        totals = {
            k: {name: restored(f"{k}.{name}", like) for name, like in own.items()}
            for k, own in self.empty().items()
        }
        return totals, source.checked(progress["at"], progress["carry"])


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

    Results are the same, bit for bit, for any number of threads, and after a resume.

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
    >>> found = summarize([5, 1, 1, 5, 1, 5], {"low": stats.Spells(0, below=2)})
    >>> found["low"].lengths.tolist(), found["low"].counts.tolist()
    ([1, 2], [1, 1])
    """
    given = list(statistics.values()) if isinstance(statistics, Mapping) else []
    if not given or not all(isinstance(each, Statistic) for each in given):
        raise InputError('statistics must be a dict such as {"lulls": stats.Spells(0, below=3)}.')
    wanted = [[each.variable] if np.ndim(each.variable) == 0 else each.variable for each in given]
    used: Any = list(dict.fromkeys(variable for each in wanted for variable in each))
    if len({isinstance(variable, str) for variable in used}) > 1:
        used = None
    stream = as_source(source, used, dt, widest=10**4)
    driver = Driver(backend, threads, progress, checkpoint, client)
    names, ranges = stream.labels.names, spans(stream, driver, constant=True)
    signals = [
        Signal(stream, positions([used.index(v) for v in each] if used else each, names), ranges)
        for each in wanted
    ]
    labels = [signal.labels for signal in signals]
    trackers = [each.tracker(signal) for each, signal in zip(given, signals, strict=True)]
    span = stream.walker.span if stream.walker else 16 * GRAIN
    job = {"kind of job": "statistics", "set of statistics": checks.listed(given, len(given))}
    job |= {"choice of variables": str(names), "time step": str(stream.labels.dt)}
    reducer = _Trackers(trackers, [signal.columns for signal in signals], span)
    totals = driver.run(stream, reducer, job)[0]
    return Summary(
        (label, trackers[k].result(totals[str(k)], labels[k])) for k, label in enumerate(statistics)
    )
