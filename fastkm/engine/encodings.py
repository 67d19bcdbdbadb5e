"""The rows of a run in the formats that it can be written in."""

import io
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.spreadsheet import csv_bytes
from fastkm.engine.protocols import Block

_LAST_PLAIN_YEAR = np.datetime64("9999", "us")


@dataclass(frozen=True, eq=False)
class Encoding:
    """A run's values, as means over `every` steps, with their member and time."""

    source: Any
    """The runs of a chain, or Langevin paths."""
    every: int

    @property
    def rows(self) -> int:
        return self.source.size // self.every

    @cached_property
    def _index_names(self) -> list[str]:
        names = ["member"] * (not self.source.single) + ["time"] * (
            self.source.begin(0) is not None
        )
        return [name + "_" * (name in self.source.labels.names) for name in names]

    def values(self, block: Block, threads: int) -> Array:
        values = block.rows.array[: block.size]
        values = values if block.states is None else values.values(threads)
        if self.every == 1:
            return values
        windows = values.reshape(-1, self.every, values.shape[1])
        means = windows.mean(axis=1)
        for k, axis in enumerate(self.source.model.axes or ()):
            if axis.circular:
                turns = np.exp(2j * np.pi / axis.period * windows[:, :, k]).mean(axis=1)
                means[:, k] = axis.wrap(np.angle(turns) * axis.period / (2 * np.pi))
        return means

    def _index(self, block: Block) -> list[Array]:
        if not self._index_names:
            return []
        member, row = np.divmod(block.at + np.arange(0, block.size, self.every), self.source.steps)
        index = [] if self.source.single else [member + block.member]
        if (begin := self.source.begin(0)) is not None:
            step = self.source.labels.dt * 1e6
            elapsed = row * int(step) if step.is_integer() else np.rint(row * step).astype(np.int64)
            times = begin + elapsed.astype("timedelta64[us]")
            whole = step % 1e6 == 0 and begin == begin.astype("datetime64[s]")
            index.append(times.astype("datetime64[s]") if whole else times)
        return index

    def npy_header(self) -> bytes:
        source, header = self.source, io.BytesIO()
        shape = source.members, source.steps // self.every, len(source.columns)
        layout = {"descr": "<f8", "fortran_order": False, "shape": shape[source.single :]}
        np.lib.format.write_array_header_1_0(header, layout)
        return header.getvalue()

    def npy(self, block: Block, threads: int) -> Any:
        return self.values(block, threads).astype("<f8", copy=False).data

    def csv_header(self) -> bytes:
        return csv_bytes([[*self._index_names, *self.source.labels.names]])

    @cached_property
    def _lines(self) -> list[tuple[int, Any]]:
        """The text of each state, since writing a number takes ten times as long as copying it."""
        import pyarrow as pa

        return [
            (
                track,
                pa.array([",".join(map(repr, row)) for row in table.tolist()], pa.large_string()),
            )
            for track, table in self.source.tables
        ]

    @property
    def csv_row_bytes(self) -> int:
        if self.every > 1 or not self.source.walker:
            return 25 * (len(self.source.columns) + len(self._index_names))
        longest = (max(map(len, lines.to_pylist())) + 1 for _, lines in self._lines)
        return sum(longest) + 20 * len(self._index_names)

    def csv(self, block: Block, threads: int) -> Any:
        import pyarrow as pa
        from pyarrow import compute as pc

        cells = [
            pa.array(
                np.datetime_as_string(x)
                if x.dtype.kind == "M" and x.max() > _LAST_PLAIN_YEAR
                else x
            )
            for x in self._index(block)
        ]
        if self.every == 1 and block.states is not None:
            cells += [lines.take(block.states[track, : block.size]) for track, lines in self._lines]
        else:
            cells += list(map(pa.array, self.values(block, threads).T))
        comma, newline, nothing = (pa.scalar(x, pa.large_string()) for x in (",", "\n", ""))
        rows = pc.binary_join_element_wise(*(c.cast(pa.large_string()) for c in cells), comma)
        _, offsets, text = pc.binary_join_element_wise(rows, nothing, newline).buffers()
        return text[: np.frombuffer(offsets, np.int64)[len(rows)]]

    def arrow(self, block: Block, threads: int) -> Any:
        import pyarrow as pa

        labels = self.source.labels
        about = {"units": labels.units, "dt": labels.dt * self.every, "time_unit": labels.time_unit}
        columns = [*self._index(block), *self.values(block, threads).T]
        names = [*self._index_names, *labels.names]
        return pa.table(columns, names=names, metadata={"fastkm": json.dumps(about)})

    @property
    def parquet_row_bytes(self) -> float:
        if not self.source.walker:
            return 10.0 * (len(self.source.columns) + len(self._index_names))
        levels = [np.unique(column).size for _, table in self.source.tables for column in table.T]
        coded = (np.log2(n) / 8 + 0.2 if n < 10**4 and self.every == 1 else 10 for n in levels)
        return float(sum(coded) + 8 * len(self._index_names))
