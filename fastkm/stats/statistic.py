"""The base of all statistics, each of which makes a reducer of one variable."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np

from _fastkm_kernels.backend import Backend
from _fastkm_kernels.cuda.chunks import DeviceChunk, Wave
from _fastkm_kernels.cuda.statistics import DeviceSignal
from _fastkm_kernels.protocol import Array
from fastkm.base.digest import digest
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis, from_circle, on_circle
from fastkm.engine.chunk import Chunk
from fastkm.engine.reducer import Reducer, Together, Totals
from fastkm.engine.source import Source

_MOST_NAMED = 3
"""The most terms that the name of a sum lists. A longer sum shows only its first and last."""
_SUM_ROUNDING = 1e-12
"""The relative amount by which rounding may take a sum past the sum of its terms' limits."""


class Caption(NamedTuple):
    """The first fields of every result."""

    name: str
    unit: str
    dt: float
    time_unit: str


@dataclass(frozen=True)
class Observable:
    """One column of a source, or the sum of several. A reducer holds this, and not the source."""

    columns: tuple[int, ...]
    caption: Caption
    circle: Axis | None = None
    """The variable's axis if it is circular, and otherwise None."""
    wave: np.ufunc | None = None
    """`np.cos` or `np.sin`, to take that coordinate of a circular variable's unit vector."""

    @classmethod
    def of(cls, source: Source, columns: tuple[int, ...]) -> Observable:
        labels = source.labels
        names = [labels.names[k] for k in columns]
        units = {labels.units[k] for k in columns} - {""}
        circles = [axis for k in columns if (axis := source.axes[k]) and axis.circular]
        if len(units) > 1:
            raise InputError(f"Variables in {' and '.join(sorted(units))} cannot be summed.")
        if len(names) > _MOST_NAMED:
            names = [names[0], "...", names[-1]]
        name = " + ".join(names)
        if circles and len(columns) > 1:
            raise InputError(f"{name} holds a circular variable, which cannot be summed.")
        caption = Caption(name, units.pop() if units else "", labels.dt, labels.time_unit)
        return cls(columns, caption, circles[0] if circles else None)

    def values(self, piece: Chunk) -> Array:
        """Return the values in a piece's rows and in its overlap. NaN and inf are gaps."""
        values = piece.total(self.columns)
        return on_circle(self.circle, values, self.wave) if self.circle and self.wave else values

    def on_device(self, on_device: DeviceChunk) -> DeviceSignal:
        if self.circle and self.wave:
            return on_device.signal(self.columns, Wave(self.wave, 2 * np.pi / self.circle.period))
        return on_device.signal(self.columns)


@dataclass(frozen=True, eq=False)
class Signal:
    """A variable together with its source, from which a statistic makes its reducer."""

    variable: Observable
    source: Source
    whole_axis: Callable[[int], Axis]

    def limits(self) -> tuple[float, float]:
        """Return limits that hold every value. Measured data are scanned for them."""
        axes = [self.whole_axis(k) for k in self.variable.columns]
        lo = sum(axis.lo for axis in axes)
        hi = sum(axis.hi for axis in axes)
        margin = _SUM_ROUNDING * max(abs(lo), abs(hi)) if len(axes) > 1 else 0
        return lo - margin, hi + margin


class EndsLikeGaps(Reducer):
    """A reducer that treats a member's end like a long gap, and so can join members with gaps."""

    variable: Observable

    def of_members(self, members: Chunk, backend: Backend) -> Totals:
        gap = max(self.needs.overlap, 1)
        if gap * members.rows.cuts.size > members.size:  # it would be mostly gaps
            return super().of_members(members, backend)
        return self.of(members.spaced(self.variable.columns, gap), backend)


class AsUnitVector(Together):
    """A statistic of a circular variable, combined from that statistic of its cosine and sine."""

    def __init__(
        self,
        variable: Observable,
        reducer: Callable[[Observable], Reducer],
        combined: Callable[[Axis, Any, Any], Any],
    ) -> None:
        super().__init__([reducer(replace(variable, wave=wave)) for wave in (np.cos, np.sin)])
        assert variable.circle
        self.circle = variable.circle
        self.combined = combined

    def result(self, totals: Totals) -> Any:
        return self.combined(self.circle, *super().result(totals))


def mean_directions(circle: Axis, of_cosine: Any, of_sine: Any) -> Any:
    """Combine the `means` of a cosine and of a sine into a result that holds mean directions."""
    return replace(of_cosine, means=from_circle(circle, of_cosine.means, of_sine.means))


@dataclass(frozen=True)
class Statistic(ABC):
    variable: Any

    _wraps: ClassVar[bool] = True
    """Whether the statistic treats a circular variable differently from a plain one."""

    @abstractmethod
    def _reducer(self, signal: Signal) -> Reducer: ...

    def _settings(self) -> list[Any]:
        """Return the settings as a checkpoint compares them, with digests for lists of numbers."""
        return [_content(getattr(self, field.name)) for field in fields(self)[1:]]


def reducer_of(statistic: Statistic, signal: Signal) -> Reducer:
    return statistic._reducer(signal)


def wraps(statistic: Statistic, variable: Observable) -> bool:
    return statistic._wraps and variable.circle is not None


def _content(setting: Any) -> Any:
    if isinstance(setting, Axis):
        return [digest([setting.edges]), setting.circular]
    if isinstance(setting, str | None):
        return setting
    if isinstance(setting, Real):
        return float(setting)
    if np.asarray(setting).dtype.kind == "U":
        return np.asarray(setting).tolist()
    return digest([np.asarray(setting, np.float64)])


def identity_of(statistic: Statistic, variable: Observable) -> list[Any]:
    return [type(statistic).__name__, variable.columns, *statistic._settings()]
