"""The rows of a run in the formats that it can be written in."""

import io
import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import Array
from fastkm.base.spreadsheet import csv_bytes
from fastkm.engine.chunk import Chunk
from fastkm.engine.runs import Runs

_LAST_PLAIN_YEAR = np.datetime64("9999", "us")
"""The last year whose timestamps Arrow can write as text."""
_MICROSECONDS = 1e6
_CSV_ROWS = 2**15

# Upper bounds of the bytes that a cell takes, to refuse a file that the disk cannot hold.
_CSV_NUMBER_BYTES = 25
_CSV_INDEX_BYTES = 20
_PARQUET_NUMBER_BYTES = 10
_PARQUET_INDEX_BYTES = 8
_PARQUET_CODED_LEVELS = 10**4
"""The number of distinct values below which Parquet stores a column as short codes."""
_PARQUET_CODE_OVERHEAD = 0.2


def _as_texts(values: Array) -> Any:
    """Format values as Arrow text, each distinct value once, because many states share one."""
    import pyarrow as pa

    distinct, places = np.unique(values, return_inverse=True)
    return pa.array(map(repr, distinct.tolist()), pa.large_string()).take(places)


def _joined(columns: list[Any], separator: str) -> Any:
    """Join Arrow columns of text row by row."""
    import pyarrow as pa
    from pyarrow.compute import binary_join_element_wise

    if len(columns) == 1:
        return columns[0]
    return binary_join_element_wise(*columns, pa.scalar(separator, pa.large_string()))


def _ended(column: Any) -> Any:
    """Put a line break after each text of a column."""
    import pyarrow as pa

    return _joined([column, pa.scalar("", pa.large_string())], "\n")


@dataclass(frozen=True, eq=False)
class Encoding:
    """A run's values, as means over `every` steps, with their member and time."""

    source: Runs
    every: int
    summed: tuple[int, ...] = ()
    """The columns, if any, whose sum is written as a last column."""

    @property
    def _names(self) -> list[str]:
        return [*self.source.labels.names, *(["total"] if self.summed else [])]

    @property
    def rows(self) -> int:
        return self.source.size // self.every

    @property
    def _is_of_states(self) -> bool:
        """Whether each row holds the values of a state, so that there are few distinct rows."""
        return self.every == 1 and bool(self.source.tables) and not self.summed

    @cached_property
    def _index_names(self) -> list[str]:
        names = []
        if not self.source.single:
            names.append("member")
        if self.source.begin(0) is not None:
            names.append("time")
        return [f"{name}_" if name in self.source.labels.names else name for name in names]

    def values(self, chunk: Chunk, threads: int) -> Array:
        values = chunk.values(threads)
        if self.summed:
            values = np.column_stack([values, values[:, self.summed].sum(axis=1)])
        if self.every == 1:
            return values
        windows = values.reshape(-1, self.every, values.shape[1])
        means = windows.mean(axis=1)
        for k, axis in enumerate(self.source.axes):
            if axis and axis.circular:  # the direction of the mean unit vector
                vectors = np.exp(2j * np.pi / axis.period * windows[:, :, k]).mean(axis=1)
                means[:, k] = axis.wrap(np.angle(vectors) * axis.period / (2 * np.pi))
        return means

    def _times(self, begin: np.datetime64, rows: Array) -> Array:
        step = self.source.labels.dt * _MICROSECONDS
        # Whole numbers stay exact beyond 2**53, which is some 300 years.
        elapsed = rows * int(step) if step.is_integer() else np.rint(rows * step).astype(np.int64)
        times = begin + elapsed.astype("timedelta64[us]")
        in_seconds = step % _MICROSECONDS == 0 and begin == begin.astype("datetime64[s]")
        return times.astype("datetime64[s]") if in_seconds else times

    def _index(self, chunk: Chunk) -> list[Array]:
        if not self._index_names:
            return []
        firsts = chunk.at + np.arange(0, chunk.size, self.every)
        members, rows = np.divmod(firsts, self.source.steps)
        index = []
        if not self.source.single:
            streams = self.source.streams
            index.append(streams.start + streams.step * (chunk.member + members))
        begin = self.source.begin(0)
        if begin is not None:
            index.append(self._times(begin, rows))
        return index

    # NumPy

    def npy_header(self) -> bytes:
        source = self.source
        shape = [source.steps // self.every, len(self._names)]
        if not source.single:
            shape.insert(0, source.members)
        header = io.BytesIO()
        layout = {"descr": "<f8", "fortran_order": False, "shape": tuple(shape)}
        np.lib.format.write_array_header_1_0(header, layout)
        return header.getvalue()

    def npy(self, chunk: Chunk, threads: int) -> Iterator[Any]:
        yield self.values(chunk, threads).astype("<f8", copy=False).data

    @property
    def npy_row_bytes(self) -> int:
        return 8 * len(self._names)

    # CSV

    def csv_header(self) -> bytes:
        return csv_bytes([[*self._index_names, *self._names]])

    @cached_property
    def _state_texts(self) -> list[Any]:
        """The text of each state, by table. Formatting a number costs ten times a copy."""
        *texts, last = (
            _joined(list(map(_as_texts, table.values.T)), ",") for table in self.source.tables
        )
        return [*texts, _ended(last)]

    @cached_property
    def _state_lines(self) -> Any:
        (lines,) = self._state_texts
        _, offsets, text = lines.buffers()
        return host.StateTexts(text, np.frombuffer(offsets, np.int64, len(lines) + 1))

    @property
    def csv_row_bytes(self) -> int:
        if not self._is_of_states:
            return _CSV_NUMBER_BYTES * (len(self._names) + len(self._index_names))
        from pyarrow.compute import binary_length

        longest = [int(np.max(binary_length(texts))) + 1 for texts in self._state_texts]
        return sum(longest) + _CSV_INDEX_BYTES * len(self._index_names)

    def _csv_cells(self, chunk: Chunk, threads: int) -> list[Any]:
        """Return a chunk's columns as Arrow arrays, of values or of state indices."""
        import pyarrow as pa

        cells = []
        for column in self._index(chunk):
            is_far = column.dtype.kind == "M" and column.max() > _LAST_PLAIN_YEAR
            cells.append(np.datetime_as_string(column) if is_far else column)
        if self._is_of_states and chunk.states is not None:
            cells += [chunk.states[table.track, : chunk.size] for table in self.source.tables]
        else:
            cells.extend(self.values(chunk, threads).T)
        return list(map(pa.array, cells))

    def _csv_text(self, columns: list[Any]) -> Any:
        import pyarrow as pa

        numbers = len(self._index_names) if self._is_of_states else len(columns)
        cells = [column.cast(pa.large_string()) for column in columns[:numbers]]
        if self._is_of_states:
            by_table = zip(self._state_texts, columns[numbers:], strict=True)
            cells += [texts.take(states) for texts, states in by_table]
        else:
            cells[-1] = _ended(cells[-1])
        lines = _joined(cells, ",")
        # Arrow keeps an array's texts end to end, so its buffer is the file's content.
        _, offsets, text = lines.buffers()
        return text[: np.frombuffer(offsets, np.int64)[len(lines)]]

    def csv(self, chunk: Chunk, threads: int) -> Iterator[Any]:
        """Yield a chunk's text in parts small enough to be still in cache when they are written."""
        columns = self._csv_cells(chunk, threads)
        for first in range(0, len(columns[0]), _CSV_ROWS):
            parts = [column[first : first + _CSV_ROWS] for column in columns]
            if self._is_of_states and len(parts) == 1:  # a state's text is the whole line
                yield self._state_lines.joined(parts[0].to_numpy())
            else:
                yield self._csv_text(parts)

    # Parquet

    def arrow(self, chunk: Chunk, threads: int) -> Any:
        import pyarrow as pa

        labels = self.source.labels
        units = [*labels.units, *(labels.units[k] for k in self.summed[:1])]
        about = {"units": units, "dt": labels.dt * self.every, "time_unit": labels.time_unit}
        columns = [*self._index(chunk), *self.values(chunk, threads).T]
        names = [*self._index_names, *self._names]
        return pa.table(columns, names=names, metadata={"fastkm": json.dumps(about)})

    def _parquet_bytes(self, variable: int) -> float:
        levels = self.source.levels(variable)
        if levels is None or self.every > 1:
            return _PARQUET_NUMBER_BYTES
        distinct = np.unique(levels).size
        if distinct >= _PARQUET_CODED_LEVELS:
            return _PARQUET_NUMBER_BYTES
        return np.log2(distinct) / 8 + _PARQUET_CODE_OVERHEAD

    @property
    def parquet_row_bytes(self) -> float:
        values = sum(map(self._parquet_bytes, range(len(self.source.columns))))
        return values + _PARQUET_INDEX_BYTES * len(self._index_names)
