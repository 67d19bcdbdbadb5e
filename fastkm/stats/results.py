"""The labels, tables, plots and files that the results of all statistics share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks, storage, trees
from fastkm.base.errors import InputError
from fastkm.base.plotting import labelled_axes

_MINUTE = 60
_HOUR = 3600


@dataclass(frozen=True, eq=False, repr=False)
class Result(ABC):
    name: str
    unit: str
    dt: float
    time_unit: str

    _style: ClassVar[dict[str, Any]] = {}
    _scale: ClassVar[str] = "linear"

    @abstractmethod
    def _columns(self) -> dict[str, Array]:
        """Return the table by column. The first two columns are plotted."""

    def _titled(self, what: str = "", per: str = "") -> str:
        unit = " x ".join(filter(None, (self.unit, per)))
        return f"{what} {self.name}".strip() + (f" ({unit})" if unit else "")

    def _over_time(self, what: str, sums: Array) -> tuple[str, Array]:
        """Convert sums over steps to integrals over time, and return them with their title."""
        if self.time_unit == "step":
            return self._titled(what, "steps"), sums
        if self.time_unit == "s" and self.dt >= _MINUTE:
            return self._titled(what, "h"), sums * self.dt / _HOUR
        return self._titled(what, self.time_unit), sums * self.dt

    def _plotted(self) -> list[tuple[str, Array]]:
        """Return the title and the values along x, and then along y."""
        return list(self._columns().items())[:2]

    def to_pandas(self) -> Any:
        """Return the numbers as a DataFrame."""
        import pandas as pd

        table = pd.DataFrame(self._columns())
        table.attrs = {field.name: getattr(self, field.name) for field in fields(Result)}
        return table

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw the result.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, pyplot's current axes.
        **style
            Options of `Axes.plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        (across, x), (up, y) = self._plotted()
        ax = labelled_axes(ax, across, up)
        ax.plot(x, y, **self._style | style)
        ax.set_yscale(self._scale if np.any(y > 0) else "linear")
        return ax

    def save(self, path: storage.FilePath, *, overwrite: bool = False) -> None:
        """Write the result to exactly this path, for `fastkm.load`.

        Parameters
        ----------
        path : path
            The file to write. An existing file is replaced if fastkm saved it.
        overwrite : bool
            Whether any other file may be replaced too.
        """
        save_results(path, {"": self}, single=True, overwrite=overwrite)

    def __repr__(self) -> str:
        (_, x), (what, _), *_ = self._columns().items()
        return f"<{type(self).__name__} of {self.name!r}: {len(x):,} x {what}>"


@dataclass(frozen=True, eq=False)
class Combined:
    """The result of `Custom`.

    Attributes
    ----------
    value : object
        What its function gave for all the chunks, combined in their order.
    """

    value: Any


def save_results(
    path: storage.FilePath, results: Mapping[str, Any], single: bool, overwrite: bool, **more: Any
) -> None:
    """Write results to a file. If `single`, it holds one, which loads without a dict around it."""
    arrays: dict[str, Array] = {}
    described = []
    for number, (label, result) in enumerate(results.items()):
        if not isinstance(result, Result | Combined):
            raise InputError(
                f"{label!r} is a {type(result).__name__}, which cannot be saved. Let its statistic "
                "return stats.Combined(value)."
            )
        plain = {}
        if isinstance(result, Combined):
            arrays |= storage.prefixed(f"{number}.", trees.as_arrays(result.value))
        for field in fields(result) if isinstance(result, Result) else ():
            value = getattr(result, field.name)
            if isinstance(value, np.ndarray):
                arrays[f"{number}.{field.name}"] = value
            else:
                plain[field.name] = value
        described.append({"label": str(label), "kind": type(result).__name__, "fields": plain})
    storage.save(
        path, "summary", {"single": single, "results": described} | more, arrays, overwrite
    )


def stored_results(header: storage.Header, arrays: dict[str, Array]) -> dict[str, Any]:
    kinds: dict[str, Any] = {kind.__name__: kind for kind in Result.__subclasses__()}
    results: dict[str, Any] = {}
    for number, described in enumerate(header["results"]):
        if described["kind"] == Combined.__name__:
            results[described["label"]] = Combined(
                trees.from_arrays(storage.under(f"{number}.", arrays))
            )
            continue
        kind = kinds[checks.one_of(described["kind"], "its kind", kinds)]
        result = kind(**described["fields"], **storage.under(f"{number}.", arrays))
        if len({np.shape(column) for column in result._columns().values()}) > 1:
            raise InputError("its arrays differ in shape")
        results[described["label"]] = result
    return results
