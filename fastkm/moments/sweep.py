"""Many binnings from one pass."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base import checks, storage
from fastkm.base.errors import InputError
from fastkm.base.extras import extra
from fastkm.base.keywords import naming_keywords
from fastkm.data import binning
from fastkm.engine.executor import Executor
from fastkm.moments.coefficients import Coefficients
from fastkm.moments.estimate import evaluate, evaluate_windows, selected
from fastkm.moments.plot import plot_together
from fastkm.moments.request import Request
from fastkm.moments.selection import select

_SHOWN_LABELS = 8
"""The number of labels in the `repr` of a sweep."""


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Sequence[Coefficients]):
    """One result for each binning, by position or by label, such as "60x80".

    Attributes
    ----------
    labels : tuple of str
        One for each result.
    """

    labels: tuple[str, ...]
    _results: tuple[Coefficients, ...]

    def __len__(self) -> int:
        return len(self._results)

    @overload
    def __getitem__(self, key: int | str) -> Coefficients: ...
    @overload
    def __getitem__(self, key: slice) -> Sweep: ...
    def __getitem__(self, key: int | str | slice) -> Coefficients | Sweep:
        if isinstance(key, slice):
            return Sweep(self.labels[key], self._results[key])
        if isinstance(key, str):
            return self._by_label()[key]
        return self._results[key]

    def _by_label(self) -> dict[str, Coefficients]:
        return dict(zip(self.labels, self._results, strict=True))

    def items(self) -> list[tuple[str, Coefficients]]:
        """Return each label with its result."""
        return list(zip(self.labels, self._results, strict=True))

    def keys(self) -> tuple[str, ...]:
        """Return the labels, so that `dict(sweep)` works. Iteration gives the results instead."""
        return self.labels

    def plot(self, ax: Any = None, *, quantity: str = "drift", variable: Any = 0) -> Any:
        """Draw the curves of all results together, each with its label.

        With several binned variables, a curve runs along one and averages over the others.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure. A pair gets the drift and the diffusion.
        quantity : {"drift", "diffusion"}
            What is drawn.
        variable : int or str
            The variable whose drift or diffusion is drawn.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_together(self.items(), ax, quantity, variable)

    def to_pandas(self) -> Any:
        """Return the tables of all results, one below the other, with a column `binning`."""
        import pandas as pd

        tables = {label: km.to_pandas() for label, km in self._by_label().items()}
        return pd.concat(tables, names=["binning"]).reset_index(0).reset_index(drop=True)

    def to_xarray(self) -> Any:
        """Return a DataTree with a Dataset for each label, since their grids differ."""
        datasets = {  # a slash would start another level of the tree
            label.replace("/", "|"): km.to_xarray() for label, km in self._by_label().items()
        }
        return extra("xarray", "xarray").DataTree.from_dict(datasets)

    def save(self, path: storage.FilePath, *, overwrite: bool = False) -> None:
        """Write all results to exactly this path, whole or not at all.

        Parameters
        ----------
        path : path
            The file to write. An existing file is replaced if fastkm saved it.
        overwrite : bool
            Whether any other file may be replaced too.
        """
        headers = []
        arrays: dict[str, Array] = {}
        for number, km in enumerate(self):
            header, km_arrays = km.contents()
            headers.append(header)
            arrays |= storage.prefixed(f"{number}.", km_arrays)
        storage.save(
            path, "sweep", {"labels": self.labels, "results": headers}, arrays, overwrite=overwrite
        )

    @classmethod
    def load(cls, path: storage.FilePath) -> Sweep:
        """Read the results that `save` wrote.

        Parameters
        ----------
        path : path
            The file.
        """
        return storage.load(path, "sweep", rebuild_sweep)

    def __repr__(self) -> str:
        shown = ", ".join(self.labels[:_SHOWN_LABELS])
        if len(self) > _SHOWN_LABELS:
            shown += ", ..."
        return f"<Sweep of {len(self)} results: {shown}>"


def rebuild_sweep(header: storage.Header, arrays: dict[str, Array]) -> Sweep:
    # One pass sorts the arrays. `storage.under` would take one for each of up to 1e6 results.
    by_result: list[dict[str, Array]] = [{} for _ in header["labels"]]
    for key, array in arrays.items():
        number, _, name = key.partition(".")
        by_result[int(number)][name] = array
    labels = tuple(checks.text(label, "A label") for label in header["labels"])
    results = tuple(
        Coefficients.from_contents(km_header, km_arrays)
        for km_header, km_arrays in zip(header["results"], by_result, strict=True)
    )
    return Sweep(labels, results)


def labels_of(binnings: Any, shapes: Iterable[tuple[int, ...]]) -> tuple[str, ...]:
    """Return a dict's keys, or labels like "60x80", numbered if a shape recurs: "60x80 (2)"."""
    if isinstance(binnings, Mapping):
        return tuple(map(str, binnings))
    seen: Counter[str] = Counter()
    labels = []
    for shape in shapes:
        label = "x".join(map(str, shape))
        seen[label] += 1
        labels.append(label if seen[label] == 1 else f"{label} ({seen[label]})")
    return tuple(labels)


def listed_binnings(binnings: Any) -> list[binning.Bins]:
    if not isinstance(binnings, Iterable) or np.isscalar(binnings):
        raise InputError("binnings must be a list with one `bins` for each, such as [10, 20, 40].")
    given = list(binnings.values() if isinstance(binnings, Mapping) else binnings)
    if not given:
        raise InputError("binnings is empty.")
    return given


@naming_keywords
def sweep(
    source: Any,
    binnings: Iterable[binning.Bins] | Mapping[str, binning.Bins],
    *,
    window: Any = None,
    stride: Any = None,
    variables: Any = None,
    given: Any = None,
    weights: Any = None,
    times: Any = None,
    max_step: Any = None,
    lags: int | Sequence[int] = 1,
    limit: str = "extrapolate",
    order: int = 2,
    errors: bool = False,
    min_count: int = 1,
    dt: float | None = None,
    backend: str = "auto",
    threads: int | None = None,
    progress: bool = False,
    checkpoint: storage.FilePath | None = None,
    client: Any = None,
) -> Sweep:
    """Run `estimate` for each of `binnings` in one pass. A dict's keys become the labels.

    A run is sampled once, and further binnings cost next to nothing. Data are summed once on the
    union of many binnings' edges. With a `window`, one binning is taken along the series instead,
    and the labels are the windows' first timestamps or rows.

    Parameters
    ----------
    source : data
        An array (N or N x K; also memory-mapped, masked, CuPy, h5py, zarr or dask), a pandas or
        xarray object, a `Series`, `Trajectories`, a `Run` or an `Ensemble`. A `MarkovChain` gives
        the exact result of an infinite run.
    binnings : list or dict
        The binnings, each in a form that `estimate` takes for `bins`.
    window : int, str or timedelta, optional
        The steps of each window, or a duration such as "30d". It holds the pairs that start in it.
    stride : int, str or timedelta, optional
        The shift from one window to the next. By default, a whole window.
    variables : int, str or list of them, optional
        The variables whose increments are summed, by position or name. By default, all.
    given : int, str or list of them, optional
        The variables that are binned, if they are not `variables`. They are read at the start of a
        step only.
    weights : array, int or str, optional
        A weight for each row, which applies to the pairs that start there; or their column.
    times : array or str, optional
        The time of each row, as numbers or dates, if the steps are uneven; or their column.
    max_step : float, str or timedelta, optional
        A longer step between `times` is a gap. By default, five times the median step.
    lags : int or list of int
        The lags tau, in steps. With several, a straight-line fit gives the limit tau -> 0.
    limit : {"extrapolate", "slope"}
        How that limit is taken: as the intercept of M / tau against tau, or as the slope of M. The
        slope removes white measurement noise from the diffusion, but not from the drift.
    order : int
        The highest order of moments, mixed ones included.
    errors : bool
        Whether to also sum the higher moments that standard errors need.
    min_count : int
        Bins with fewer pairs are NaN.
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
    Sweep

    Examples
    --------
    >>> sweep([0, 1, 3, 2, 0, 1], [1, 2]).labels
    ('1', '2')
    """
    request = Request.checked(lags, limit, order, errors, min_count)
    executor = Executor(backend, threads, progress, checkpoint, client)
    options = {"given": given, "weights": weights, "times": times, "max_step": max_step}
    listed = listed_binnings(binnings)
    if window is not None or stride is not None:
        if window is None or len(listed) != 1:
            raise InputError("Sliding windows need window=, and a list of just one binning.")
        selection = select(source, variables, dt, **options)
        by_label = evaluate_windows(
            selection,
            listed[0],
            request,
            executor,
            window=window,
            stride=window if stride is None else stride,
        )
        return Sweep(tuple(by_label), tuple(by_label.values()))
    results = evaluate(
        source, selected(source, variables, dt, **options), listed, request, executor
    )
    return Sweep(labels_of(binnings, (km.shape for km in results)), tuple(results))
