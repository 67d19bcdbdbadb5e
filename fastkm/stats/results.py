"""What the results of all statistics share: labels, tables, plots and files."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks, storage
from fastkm.base.errors import InputError
from fastkm.engine.checkpoint import seal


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
        """The table, whose first two columns are plotted."""

    def _titled(self, what: str = "", per: str = "") -> str:
        unit = " x ".join(filter(None, (self.unit, per)))
        return f"{what} {self.name}".strip() + (f" ({unit})" if unit else "")

    def to_pandas(self) -> Any:
        """The numbers as a DataFrame."""
        import pandas as pd

        table = pd.DataFrame(self._columns())
        table.attrs = {field.name: getattr(self, field.name) for field in fields(Result)}
        return table

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw the result.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, pyplot's current one.
        **style
            Options of `Axes.plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.gca()
        (across, x), (up, y), *_ = self._columns().items()
        ax.plot(x, y, **self._style | style)
        ax.set_yscale(self._scale if np.any(y > 0) else "linear")
        ax.set_xlabel(across, parse_math=False)
        ax.set_ylabel(up, parse_math=False)
        return ax

    def save(self, path: storage.FilePath) -> None:
        """Write the result to exactly this path, for `fastkm.load`.

        Parameters
        ----------
        path : path
            The file.
        """
        save_results(path, {"": self}, True)

    def __repr__(self) -> str:
        (_, x), (what, _), *_ = self._columns().items()
        return f"<{type(self).__name__} of {self.name!r}: {len(x):,} x {what}>"


def save_results(path: storage.FilePath, results: Mapping[str, Result], single: bool) -> None:
    arrays: dict[str, Array] = {}
    described = []
    for number, (label, result) in enumerate(results.items()):
        own = {field.name: getattr(result, field.name) for field in fields(result)}
        arrays |= {f"{number}.{k}": x for k, x in own.items() if isinstance(x, np.ndarray)}
        plain = {k: x for k, x in own.items() if not isinstance(x, np.ndarray)}
        described.append({"label": str(label), "kind": type(result).__name__, "fields": plain})
    content = {"single": single, "results": described}
    storage.save(path, "summary", content | {"seal": seal(content, arrays)}, arrays)


def stored_results(header: storage.Header, arrays: dict[str, Array]) -> dict[str, Result]:
    if header["seal"] != seal({key: header[key] for key in ("single", "results")}, arrays):
        raise InputError("its content has changed since it was written")
    kinds: dict[str, Any] = {kind.__name__: kind for kind in Result.__subclasses__()}
    results = {}
    for number, each in enumerate(header["results"]):
        own = {k.partition(".")[2]: x for k, x in arrays.items() if k.startswith(f"{number}.")}
        kind = kinds[checks.one_of(each["kind"], "its kind", kinds)]
        results[each["label"]] = kind(**each["fields"], **own)
        if len({np.shape(x) for x in results[each["label"]]._columns().values()}) > 1:
            raise InputError("its arrays differ in shape")
    return results
