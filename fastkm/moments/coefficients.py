"""Kramers-Moyal coefficients on a grid of bins."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels.protocol import Array, Sums, terms
from fastkm.base import checks, provenance, storage
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis, axes_arrays, axes_from, shape_of
from fastkm.data.labels import Labels
from fastkm.moments import labelled, pooling
from fastkm.moments.plot import plot
from fastkm.moments.rates import Rates, Term, are_counted
from fastkm.moments.request import Request

_LEAST_WEIGHT = 1e-100
"""The least weight that the heaviest bin must have. Squares of smaller ones round to zero."""


@dataclass(frozen=True, eq=False, repr=False)
class Coefficients:
    """Conditional moments M_k of the increments, and the rates D_k = M_k / (k! tau).

    Arrays have one axis for the bins of each `given` variable, then the axes that their docstrings
    name. K is the number of `names`. Bins with fewer than `min_count` pairs are NaN. Rates are per
    `time_unit`, the unit of `dt`. `a + b` pools the pairs of two results with equal axes and
    settings.

    Attributes
    ----------
    axes : tuple of Axis
    labels : object
        The names, units and time step together.
    request : object
        The lags, order and other options together.
    sums : Sums
        `counts` is int64 for counted pairs, and float64 for probabilities or kernel weights.
    backend : str
        What made the sums: "cpu", "gpu", or "cpu+gpu" if both did.
    skipped : int
        The pairs left out at the shortest lag: an end was missing, or the start was in no bin.
    hidden : ndarray or None
        Which of the flat bins `where` has masked.
    skipped_later : tuple of int
        The pairs left out at each of the other lags, if that is known.
    given_labels : object or None
        The names and units of the binned variables, if they are not the variables themselves.
    made_by : tuple of dict
        The `provenance` of each result that was added into this one.
    """

    axes: tuple[Axis, ...]
    labels: Labels
    request: Request
    sums: Sums
    backend: str
    skipped: int = 0
    hidden: Array | None = None
    skipped_later: tuple[int, ...] = ()
    given_labels: Labels | None = None
    made_by: tuple[provenance.Record, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the variables whose increments were summed."""
        return self.labels.names

    @property
    def given(self) -> tuple[str, ...]:
        """The names of the variables that are binned, one for each axis."""
        return (self.given_labels or self.labels).names

    @property
    def given_units(self) -> tuple[str, ...]:
        """The units of the `given` variables."""
        return (self.given_labels or self.labels).units

    @property
    def provenance(self) -> dict[str, Any]:
        """A record of what made the result, which is empty for a file that was saved without one.

        It holds `version` and `steps`, and for a run also `model`, `parameters`, `seed` and
        `streams`. In a sum of results, an entry in which the parts differ is a list.
        """
        return provenance.shown(self.made_by)

    @property
    def units(self) -> tuple[str, ...]:
        """The units of the variables in `names`."""
        return self.labels.units

    @property
    def dt(self) -> float:
        """The time step, in `time_unit`; or the mean step, if the steps are uneven."""
        return self.labels.dt

    @property
    def time_unit(self) -> str:
        """The unit of time of `dt` and of the rates."""
        return self.labels.time_unit

    @property
    def lags(self) -> tuple[int, ...]:
        """The lags, in steps and in ascending order."""
        return self.request.lags

    @property
    def limit(self) -> str:
        """The method that takes several lags to the limit tau -> 0: "extrapolate" or "slope"."""
        return self.request.limit

    @property
    def order(self) -> int:
        """The highest order of moments held."""
        return self.request.order

    @property
    def min_count(self) -> int:
        """The fewest pairs that a bin needs. Bins with fewer are NaN."""
        return self.request.min_count

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of bins of each variable."""
        return shape_of(self.axes)

    @property
    def edges(self) -> tuple[Array, ...]:
        """The bin edges of each binned variable."""
        return tuple(axis.edges for axis in self.axes)

    @property
    def centres(self) -> tuple[Array, ...]:
        """The bin centres of each binned variable."""
        return tuple(axis.centres for axis in self.axes)

    @property
    def counts(self) -> Array | None:
        """Pairs per bin at the shortest lag; None for exact or kernel-weighted results."""
        if not are_counted(self.sums):
            return None
        return checks.frozen(self.sums.counts[0].reshape(self.shape))

    @cached_property
    def probability(self) -> Array:
        """The share of the pairs that start in each bin, by weight and time. It sums to 1."""
        weights = self.rates.total(times=int(self.request.timed))[0]
        total = weights.sum() or np.nan  # a sliding window may be empty
        return checks.frozen((weights / total).reshape(self.shape))

    @property
    def density(self) -> Array:
        """The joint probability density: `probability` over each bin's volume."""
        volumes = reduce(np.multiply.outer, [axis.widths for axis in self.axes], np.array(1.0))
        return self.probability / volumes

    @property
    def has_means(self) -> bool:
        """Whether `means` were summed. An old file lacks them, and so does `kernel_estimate`."""
        return any(product.start is not None for product in self.rates.products)

    @cached_property
    def means(self) -> Array:
        """The mean starting value in each bin, bins x len(given), where its coefficients apply.

        The bin's centre stands in if the bin is empty, or if `has_means` is false.
        """
        means = np.empty((*self.shape, len(self.axes)))
        timed = int(self.request.timed)
        weights = self.rates.total(times=timed)[0].reshape(self.shape)
        for k, axis in enumerate(self.axes):
            along = np.moveaxis(means[..., k], k, -1)
            along[:] = axis.centres
            if self.has_means:
                starts = self.rates.total(times=timed, start=k)[0].reshape(self.shape)
                np.divide(starts, weights, out=means[..., k], where=weights > 0)
                along.clip(axis.edges[:-1], axis.edges[1:], out=along)  # rounding can pass an edge
        return checks.frozen(means)

    @property
    def rates(self) -> Rates:
        """The arithmetic that turns the sums into coefficients."""
        summed_at: Any = range(len(self.axes))
        if self.given_labels:
            summed_at = (self.names.index(x) if x in self.names else None for x in self.given)
        variables = len(self.names), tuple(summed_at)
        return Rates(self.axes, self.request, self.sums, self.dt, self.hidden, *variables)

    @cached_property
    def drift(self) -> Array:
        """The drift D1_i = <dx_i> / tau, bins x K."""
        return self.rates.rates(order=1)

    @cached_property
    def diffusion(self) -> Array:
        """The diffusion D2_ij = <dx_i dx_j> / (2 tau), bins x K x K."""
        return self.rates.rates(order=2)

    @cached_property
    def drift_error(self) -> Array:
        """The standard error of `drift` if pairs were independent. Needs `errors=True`."""
        return self.rates.field(self.rates.error, order=1)

    @cached_property
    def diffusion_error(self) -> Array:
        """The standard error of `diffusion` if pairs were independent. Needs `errors=True`."""
        return self.rates.field(self.rates.error, order=2)

    def moment(self, powers: ArrayLike, *, lag: int | None = None) -> Array:
        """Return the conditional moment <prod_i dx_i ** powers[i]> in each bin.

        Parameters
        ----------
        powers : int or list of int
            The power of each variable's increment.
        lag : int, optional
            One of `lags`. By default, the shortest.
        """
        position = 0 if lag is None else self._position_of(lag)
        return self.rates.moment(self._term(powers))[position].reshape(self.shape)

    def coefficient(self, powers: ArrayLike) -> Array:
        """Return D_k = M_k / (k! tau) with k = sum(powers). `coefficient(4)` is D4.

        Parameters
        ----------
        powers : int or list of int
            The power of each variable's increment.
        """
        return self.rates.rate(self._term(powers))

    def at_lag(self, lag: int) -> Coefficients:
        """Return the result at one of `lags` alone.

        Parameters
        ----------
        lag : int
            One of `lags`.
        """
        position = self._position_of(lag)
        return replace(
            self,
            request=replace(self.request, lags=(int(lag),)),
            sums=Sums(self.sums.counts[[position]], self.sums.totals[[position]]),
            skipped=self._skipped_at(position),
            skipped_later=(),
        )

    def _skipped_at(self, position: int) -> int:
        """Count the skipped pairs at the lag in this position."""
        if position == 0:
            return self.skipped
        if self.skipped_later:
            return self.skipped_later[position - 1]
        if self.counts is None:
            return self.skipped
        # Files may hold the count of the shortest lag alone. This is exact for one trajectory.
        offered_at_shortest = self.skipped + int(self.counts.sum())
        offered = offered_at_shortest - (self.lags[position] - self.lags[0])
        return max(offered - int(self.sums.counts[position].sum()), 0)

    def marginal(self, variables: Any) -> Coefficients:
        """Return the result for some of the variables, leaving out bins that `where` has masked.

        The axes of other variables are summed over. If only `given` variables without increments
        are named, all increments stay.

        Parameters
        ----------
        variables : int, str or list of them, optional
            Names, or positions among `given` and then the other `names`. By default, all.
        """
        return pooling.marginal(self, variables)

    def sel(self, /, **values: float) -> Coefficients:
        """Return the result in the bins that hold these values, and drop those axes.

        Parameters
        ----------
        **values
            A value for each of some `given` variables, by name, as in `sel(wind=8.25)`.
        """
        return pooling.at_values(self, values)

    def __add__(self, other: Any) -> Coefficients:
        return pooling.added(self, other) if isinstance(other, Coefficients) else NotImplemented

    def __radd__(self, other: Any) -> Coefficients:
        return self if isinstance(other, int) and not other else NotImplemented  # as `sum` begins

    def where(self, keep: ArrayLike | None) -> Coefficients:
        """Return a copy whose moments are NaN outside the bins marked True.

        Parameters
        ----------
        keep : array of bool, or None
            One for each bin. None lifts all earlier masks.
        """
        if keep is None:
            return replace(self, hidden=None)
        mask = np.asarray(keep)
        if mask.shape != self.shape or mask.dtype != bool:
            raise InputError(f"keep must be a boolean array of shape {self.shape}.")
        hidden = ~mask.reshape(-1)
        if self.hidden is not None:
            hidden |= self.hidden
        return replace(self, hidden=hidden)

    def _position_of(self, lag: int) -> int:
        if lag not in self.lags:
            raise InputError(f"Lag {lag!r} was not estimated. The lags are {list(self.lags)}.")
        return self.lags.index(lag)

    def _term(self, powers: ArrayLike) -> Term:
        given = np.atleast_1d(powers).tolist()
        if len(given) != len(self.names):
            raise InputError(f"powers needs one entry for each of {checks.listed(self.names)}.")
        checked = [checks.whole(power, "A power", 0) for power in given]
        if not 1 <= sum(checked) <= self.order:
            raise InputError(
                f"The powers sum to {sum(checked)}, but orders 1 to {self.order} were estimated. "
                "Estimate again with a higher order=."
            )
        return tuple(k for k, power in enumerate(checked) for _ in range(power))

    def plot(self, ax: Any = None, *, quantity: str | None = None, variable: Any = 0) -> Any:
        """Draw one variable's drift and diffusion as curves, or those of two as a map.

        With `errors=True`, curves get a 95 % band, and a map gets a dot in each bin whose 95 %
        interval includes 0.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure. A pair gets the drift and the diffusion.
        quantity : {"drift", "diffusion"}, optional
            By default both curves, each with its own scale, or the map of the drift.
        variable : int or str
            The variable whose drift or diffusion is drawn, if there are two.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot(self, ax, quantity, variable, has_errors=self.request.errors)

    def to_pandas(self) -> Any:
        """Return a DataFrame with a row per bin, and columns like `drift_x` and `diffusion_x_y`.

        With several lags, each also has columns of its own, such as `drift_x_lag2`.
        """
        return labelled.to_pandas(self)

    def to_xarray(self) -> Any:
        """Return a Dataset over the bin centres, with the components along `i` and `j`.

        `drift_by_lag`, `diffusion_by_lag` and `counts_by_lag` have a dimension `lag` too.
        """
        return labelled.to_xarray(self)

    def contents(self) -> tuple[storage.Header, dict[str, Array]]:
        """Return the header and the arrays that `save` writes."""
        header = {**asdict(self.labels), **asdict(self.request)}
        if self.skipped_later:
            header["skipped_later"] = self.skipped_later
        if self.given_labels:
            header["given"] = {"names": self.given, "units": self.given_units}
        header["provenance"] = self.made_by
        header["backend"] = self.backend
        header["skipped"] = self.skipped
        arrays = {**axes_arrays(self.axes), **self.sums._asdict()}
        if self.hidden is not None:
            arrays["hidden"] = self.hidden
        return header, arrays

    @classmethod
    def from_contents(cls, header: storage.Header, arrays: dict[str, Array]) -> Coefficients:
        """Rebuild a result from its `contents`, and check every field.

        Parameters
        ----------
        header, arrays : dict
            As `contents` gives them.
        """
        axes = axes_from(arrays, fewest=0)
        request = Request.checked(
            lags=header["lags"],
            limit=header["limit"],
            order=header["order"],
            errors=header["errors"],
            min_count=header["min_count"],
        )
        weighted, timed = (bool(header[key]) for key in ("weighted", "timed"))
        request = replace(
            request,
            weighted=weighted,
            timed=timed,
            weight_memory=float(header["weight_memory"]),
        )
        given = Labels.stored(header | header["given"], len(axes)) if "given" in header else None
        labels = Labels.stored(header, len(header["names"] if given else axes))
        lag_count = len(request.lags)
        cells = math.prod(shape_of(axes))
        request.check_size(len(labels.names), cells)
        has_means = arrays["totals"].shape[-1] > len(request.products(len(labels.names), means=0))
        term_count = len(request.products(len(labels.names), len(axes) if has_means else 0))
        counts = storage.stored(arrays, "counts", "if", (lag_count, cells))
        skipped = [header["skipped"], *header.get("skipped_later", ())]
        if (counts < 0).any() or len(skipped) not in (1, lag_count):
            raise InputError("its counts are negative, or not one for each lag")
        skipped = [checks.whole(count, "skipped", 0) for count in skipped]
        return cls(
            axes=axes,
            labels=labels,
            request=request,
            sums=Sums(
                counts, storage.stored(arrays, "totals", "f", (lag_count, cells, term_count))
            ),
            backend=checks.text(header["backend"], "backend"),
            skipped=skipped[0],
            hidden=storage.stored(arrays, "hidden", "b", (cells,)) if "hidden" in arrays else None,
            skipped_later=tuple(skipped[1:]),
            given_labels=given,
            made_by=provenance.stored(header),
        )

    def save(self, path: storage.FilePath, *, overwrite: bool = False) -> None:
        """Write the result to exactly this path, whole or not at all.

        Parameters
        ----------
        path : path
            The file to write. An existing file is replaced if fastkm saved it.
        overwrite : bool
            Whether any other file may be replaced too.
        """
        storage.save(path, "coefficients", *self.contents(), overwrite=overwrite)

    @classmethod
    def load(cls, path: storage.FilePath) -> Coefficients:
        """Read a result that `save` wrote.

        Parameters
        ----------
        path : path
            The file.
        """
        return storage.load(path, "coefficients", cls.from_contents)

    def __repr__(self) -> str:
        pairs = "uncounted" if self.counts is None else f"{self.counts.sum():,} pairs"
        lags = f"lag {self.lags[0]}"
        if len(self.lags) > 1:
            lags = f"lags {list(self.lags)} ({self.limit})"
        given = f" given {checks.listed(self.given)}" if self.given_labels and self.axes else ""
        return (
            f"<Coefficients of {checks.listed(self.names)}{given}: "
            f"{' x '.join(map(str, self.shape)) or 1} bins, {pairs}, {lags}, rates per "
            f"{self.time_unit}, backend {self.backend}>"
        )


def from_sums(
    axes: tuple[Axis, ...],
    labels: Labels,
    request: Request,
    sums: Sums,
    backend: str,
    offered: Sequence[int] = (),
    may_be_empty: bool = False,
    given: Labels | None = None,
    provenance: dict[str, Any] | None = None,
) -> Coefficients:
    """Make a result, or raise if no pair counted. `offered` is the possible pairs at each lag."""
    counted = sums.counts.sum(axis=1).tolist()
    for lag, weight in zip(request.lags, counted, strict=True):
        if not (may_be_empty or weight):
            raise InputError(
                f"No pair at lag {lag} counts: each has a missing (NaN) end or starts outside the "
                f"axes, {'its step is longer than max_step, ' if request.timed else ''}or the "
                "series is too short for this lag."
            )
    if not np.isfinite(sums.totals).all():
        # The summed starts are NaN if the job resumed from a checkpoint without them: drop them.
        first = len(terms(len(labels.names), request.order))
        sums = Sums(sums.counts, np.delete(sums.totals, slice(first, first + len(axes)), axis=2))
        if not np.isfinite(sums.totals).all():
            raise InputError(
                f"Increments to the power {request.order} overflow float64. Rescale the data and "
                "any weights, or remove the huge values."
            )
    skipped = [0]
    if offered and are_counted(sums):
        skipped = [could - did for could, did in zip(offered, counted, strict=True)]
    made_by = (provenance,) if provenance else ()
    km = Coefficients(
        axes, labels, request, sums, backend, skipped[0], None, tuple(skipped[1:]), given, made_by
    )
    if request.weighted and not may_be_empty and not km.rates.total().max() > _LEAST_WEIGHT:
        raise InputError("The weights are all zero, or nearly so. Divide them by their largest.")
    return pooling.with_mean_step(km)
