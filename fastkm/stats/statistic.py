"""A statistic: a reducer of one variable, which takes a piece of one member at a time."""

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
"""The name of a longer sum shows only its ends."""
_SUM_ROUNDING = 1e-12
"""How far, for its size, a sum may pass the sum of its terms' limits."""


class Caption(NamedTuple):
    """The first fields of every result."""

    name: str
    unit: str
    dt: float
    time_unit: str


@dataclass(frozen=True)
class Variable:
    """One column of a source, or the sum of several: all that a reducer keeps of that source."""

    columns: tuple[int, ...]
    caption: Caption
    circle: Axis | None = None
    """Its axis, if it is circular."""
    wave: np.ufunc | None = None
    """Cosine or sine, if it stands for that coordinate of a circular variable's unit vector."""

    @classmethod
    def of(cls, source: Source, columns: tuple[int, ...]) -> Variable:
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
        """In the piece's rows, and in those within reach after them. NaN and inf are gaps."""
        values = piece.total(self.columns)
        return on_circle(self.circle, values, self.wave) if self.circle and self.wave else values

    def on_device(self, on_device: DeviceChunk) -> DeviceSignal:
        if self.circle and self.wave:
            return on_device.signal(self.columns, Wave(self.wave, 2 * np.pi / self.circle.period))
        return on_device.signal(self.columns)


@dataclass(frozen=True, eq=False)
class Signal:
    """A variable within its source: what a statistic makes its reducer from."""

    variable: Variable
    source: Source
    whole_axis: Callable[[int], Axis]

    def limits(self) -> tuple[float, float]:
        """They hold every value. Measured data are scanned for them."""
        axes = [self.whole_axis(k) for k in self.variable.columns]
        lo = sum(axis.lo for axis in axes)
        hi = sum(axis.hi for axis in axes)
        margin = _SUM_ROUNDING * max(abs(lo), abs(hi)) if len(axes) > 1 else 0
        return lo - margin, hi + margin


class EndsLikeGaps(Reducer):
    """A statistic to which the end of a member is the same as a long gap."""

    variable: Variable

    def of_members(self, batch: Chunk, backend: Backend) -> Totals:
        gap = max(self.needs.overlap, 1)
        if gap * batch.rows.cuts.size > batch.size:  # it would be mostly gaps
            return super().of_members(batch, backend)
        return self.of(batch.spaced(self.variable.columns, gap), backend)


class AsUnitVector(Together):
    """A statistic of a circular variable, from the same one of its cosine and of its sine."""

    def __init__(
        self,
        variable: Variable,
        reducer: Callable[[Variable], Reducer],
        combined: Callable[[Axis, Any, Any], Any],
    ) -> None:
        super().__init__([reducer(replace(variable, wave=wave)) for wave in (np.cos, np.sin)])
        assert variable.circle
        self.circle = variable.circle
        self.combined = combined

    def result(self, totals: Totals) -> Any:
        return self.combined(self.circle, *super().result(totals))


def mean_directions(circle: Axis, of_cosine: Any, of_sine: Any) -> Any:
    """For a result that has `means`."""
    return replace(of_cosine, means=from_circle(circle, of_cosine.means, of_sine.means))


@dataclass(frozen=True)
class Statistic(ABC):
    variable: Any

    _wraps: ClassVar[bool] = True
    """Whether it treats a circular variable otherwise than a plain one."""

    @abstractmethod
    def _reducer(self, signal: Signal) -> Reducer: ...

    def _settings(self) -> list[Any]:
        """Give them as a checkpoint compares them, with a digest for each list of numbers."""
        return [_content(getattr(self, field.name)) for field in fields(self)[1:]]


def reducer_of(statistic: Statistic, signal: Signal) -> Reducer:
    return statistic._reducer(signal)


def wraps(statistic: Statistic, variable: Variable) -> bool:
    return statistic._wraps and variable.circle is not None


def _content(setting: Any) -> Any:
    if isinstance(setting, Axis):
        return [digest([setting.edges]), setting.circular]
    if isinstance(setting, str | None):
        return setting
    if isinstance(setting, Real):
        return float(setting)
    return digest([np.asarray(setting, np.float64)])


def identity_of(statistic: Statistic, variable: Variable) -> list[Any]:
    return [type(statistic).__name__, variable.columns, *statistic._settings()]
