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
from fastkm.base import checks, storage
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis, axes_arrays, axes_from, shape_of
from fastkm.data.labels import Labels
from fastkm.data.variables import positions
from fastkm.moments import labelled
from fastkm.moments.plot import plot
from fastkm.moments.rates import Rates, Term, are_counted
from fastkm.moments.request import Request


@dataclass(frozen=True, eq=False, repr=False)
class Coefficients:
    """Conditional moments M_k of the increments, and the rates D_k = M_k / (k! tau).

    Arrays have one axis per variable's bins, then the axes that their docstrings name. Bins with
    fewer than `min_count` pairs are NaN. Rates are per `time_unit`, the unit of `dt`.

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
        Pairs at the shortest lag that did not count: an end was missing, or the start outside.
    """

    axes: tuple[Axis, ...]
    labels: Labels
    request: Request
    sums: Sums
    backend: str
    skipped: int = 0
    _hidden: Array | None = None
    """The cells that `where` has masked."""
    _skipped_later: tuple[int, ...] = ()
    """As `skipped`, at the other lags, if that is known."""

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the variables."""
        return self.labels.names

    @property
    def units(self) -> tuple[str, ...]:
        """Those of the variables."""
        return self.labels.units

    @property
    def dt(self) -> float:
        """The time step, in `time_unit`."""
        return self.labels.dt

    @property
    def time_unit(self) -> str:
        """What the rates are per."""
        return self.labels.time_unit

    @property
    def lags(self) -> tuple[int, ...]:
        """In steps, rising."""
        return self.request.lags

    @property
    def limit(self) -> str:
        """How several lags are taken to zero."""
        return self.request.limit

    @property
    def order(self) -> int:
        """The highest order of moments held."""
        return self.request.order

    @property
    def min_count(self) -> int:
        """Bins with fewer pairs are NaN."""
        return self.request.min_count

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of bins of each variable."""
        return shape_of(self.axes)

    @property
    def edges(self) -> tuple[Array, ...]:
        """Those of each variable's bins."""
        return tuple(axis.edges for axis in self.axes)

    @property
    def centres(self) -> tuple[Array, ...]:
        """Those of each variable's bins."""
        return tuple(axis.centres for axis in self.axes)

    @property
    def counts(self) -> Array | None:
        """Pairs per bin at the shortest lag; None for exact or kernel-weighted results."""
        if not are_counted(self.sums):
            return None
        return checks.frozen(self.sums.counts[0].reshape(self.shape))

    @cached_property
    def probability(self) -> Array:
        """The share of the pairs that start in each bin. It sums to 1."""
        weights = self.sums.counts[0]
        total = weights.sum() or np.nan  # a sliding window may be empty
        return checks.frozen((weights / total).reshape(self.shape))

    @property
    def density(self) -> Array:
        """The joint probability density: `probability` over each bin's volume."""
        volumes = reduce(np.multiply.outer, [axis.widths for axis in self.axes])
        return self.probability / volumes

    @property
    def _rates(self) -> Rates:
        return Rates(self.axes, self.request, self.sums, self.dt, self._hidden)

    @cached_property
    def drift(self) -> Array:
        """D1_i = M_i / tau, bins x K."""
        return self._rates.rates(order=1)

    @cached_property
    def diffusion(self) -> Array:
        """D2_ij = M_ij / (2 tau), bins x K x K."""
        return self._rates.rates(order=2)

    @cached_property
    def drift_error(self) -> Array:
        """The standard error of `drift` if pairs were independent. Needs `errors=True`."""
        return self._rates.field(self._rates.error, order=1)

    @cached_property
    def diffusion_error(self) -> Array:
        """The standard error of `diffusion` if pairs were independent. Needs `errors=True`."""
        return self._rates.field(self._rates.error, order=2)

    def moment(self, powers: ArrayLike, *, lag: int | None = None) -> Array:
        """The mean of prod(increment_i ** powers[i]) per bin, by default at the shortest lag.

        Parameters
        ----------
        powers : int or list of int
            Of each variable's increment.
        lag : int, optional
            One of `lags`.
        """
        position = 0 if lag is None else self._position_of(lag)
        return self._rates.moment(self._term(powers))[position].reshape(self.shape)

    def coefficient(self, powers: ArrayLike) -> Array:
        """That moment over k! tau, with k = sum(powers). `coefficient(4)` is D4.

        Parameters
        ----------
        powers : int or list of int
            Of each variable's increment.
        """
        return self._rates.rate(self._term(powers))

    def at_lag(self, lag: int) -> Coefficients:
        """The result at one of `lags` alone.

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
            _skipped_later=(),
        )

    def _skipped_at(self, position: int) -> int:
        """The skipped pairs at the lag in this position."""
        if position == 0:
            return self.skipped
        if self._skipped_later:
            return self._skipped_later[position - 1]
        if self.counts is None:
            return self.skipped
        # Files may hold the count of the shortest lag alone. This is exact for one trajectory.
        offered_at_shortest = self.skipped + int(self.counts.sum())
        offered = offered_at_shortest - (self.lags[position] - self.lags[0])
        return max(offered - int(self.sums.counts[position].sum()), 0)

    def marginal(self, variables: Any) -> Coefficients:
        """The result for some of the variables, from the same pairs. Masks are not kept.

        Parameters
        ----------
        variables : int, str or list of them, optional
            Positions or names. By default, all.
        """
        kept = positions(variables, self.names)
        held = terms(len(self.axes), self.order)
        wanted = [tuple(sorted(kept[k] for k in term)) for term in terms(len(kept), self.order)]
        totals = self.sums.totals[:, :, [held.index(term) for term in wanted]]
        sums = Sums(
            counts=self._summed_onto(kept, self.sums.counts)[:, :, 0],
            totals=self._summed_onto(kept, totals),
        )
        axes = tuple(self.axes[k] for k in kept)
        return replace(self, axes=axes, labels=Labels.of(self, kept), sums=sums, _hidden=None)

    def _summed_onto(self, kept: Sequence[int], table: Array) -> Array:
        """A table of lags x cells x terms, added up over the bins of the other variables."""
        by_bin = table.reshape(len(self.lags), *self.shape, -1)
        dimensions = list(range(by_bin.ndim))
        of_lags, *of_variables, of_terms = dimensions
        left = [of_lags, *(of_variables[k] for k in kept), of_terms]
        return np.einsum(by_bin, dimensions, left).reshape(len(self.lags), -1, by_bin.shape[-1])

    def where(self, keep: ArrayLike) -> Coefficients:
        """A copy whose moments are NaN outside the bins marked True.

        Parameters
        ----------
        keep : array of bool
            One for each bin.
        """
        mask = np.asarray(keep)
        if mask.shape != self.shape or mask.dtype != bool:
            raise InputError(f"keep must be a boolean array of shape {self.shape}.")
        hidden = ~mask.reshape(-1)
        if self._hidden is not None:
            hidden |= self._hidden
        return replace(self, _hidden=hidden)

    def _position_of(self, lag: int) -> int:
        if lag not in self.lags:
            raise InputError(f"Lag {lag!r} was not estimated. The lags are {list(self.lags)}.")
        return self.lags.index(lag)

    def _term(self, powers: ArrayLike) -> Term:
        given = np.atleast_1d(powers).tolist()
        if len(given) != len(self.axes):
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

        With `errors=True`, curves get a 95 % band, and a map a dot where 0 lies within that.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure. Of two, one gets the drift and one the diffusion.
        quantity : {"drift", "diffusion"}, optional
            By default both curves, each with its own scale, or the map of the drift.
        variable : int or str
            Of two, the one whose drift or diffusion is drawn.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot(self, ax, quantity, variable, has_errors=self.request.errors)

    def to_pandas(self) -> Any:
        """A DataFrame with a row per bin, and columns such as `drift_x` and `diffusion_x_y`."""
        return labelled.to_pandas(self)

    def to_xarray(self) -> Any:
        """A Dataset over the bin centres, with the components along `i` and `j`."""
        return labelled.to_xarray(self)

    def contents(self) -> tuple[storage.Header, dict[str, Array]]:
        """The header and the arrays of its file."""
        header = {**asdict(self.labels), **asdict(self.request)}
        if self._skipped_later:
            header["skipped_later"] = self._skipped_later
        header["backend"] = self.backend
        header["skipped"] = self.skipped
        arrays = {**axes_arrays(self.axes), **self.sums._asdict()}
        if self._hidden is not None:
            arrays["hidden"] = self._hidden
        return header, arrays

    @classmethod
    def from_contents(cls, header: storage.Header, arrays: dict[str, Array]) -> Coefficients:
        """The inverse of `contents`, with every field checked.

        Parameters
        ----------
        header, arrays : dict
            As `contents` gives them.
        """
        axes = axes_from(arrays)
        request = Request.checked(
            lags=header["lags"],
            limit=header["limit"],
            order=header["order"],
            errors=header["errors"],
            min_count=header["min_count"],
        )
        lag_count = len(request.lags)
        cells = math.prod(shape_of(axes))
        term_count = len(request.plan(axes).terms)
        counts = storage.stored(arrays, "counts", "if", (lag_count, cells))
        skipped = [header["skipped"], *header.get("skipped_later", ())]
        if (counts < 0).any() or len(skipped) not in (1, lag_count):
            raise InputError("its counts are negative, or not one for each lag")
        skipped = [checks.whole(count, "skipped", 0) for count in skipped]
        return cls(
            axes=axes,
            labels=Labels.stored(header, len(axes)),
            request=request,
            sums=Sums(
                counts, storage.stored(arrays, "totals", "f", (lag_count, cells, term_count))
            ),
            backend=checks.text(header["backend"], "backend"),
            skipped=skipped[0],
            _hidden=storage.stored(arrays, "hidden", "b", (cells,)) if "hidden" in arrays else None,
            _skipped_later=tuple(skipped[1:]),
        )

    def save(self, path: storage.FilePath) -> None:
        """Write the result to exactly this path, whole or not at all.

        Parameters
        ----------
        path : path
            The file.
        """
        storage.save(path, "coefficients", *self.contents())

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
        return (
            f"<Coefficients of {checks.listed(self.names)}: {' x '.join(map(str, self.shape))} "
            f"bins, {pairs}, {lags}, rates per {self.time_unit}, backend {self.backend}>"
        )


def from_sums(
    axes: tuple[Axis, ...],
    labels: Labels,
    request: Request,
    sums: Sums,
    backend: str,
    offered: Sequence[int] = (),
    may_be_empty: bool = False,
) -> Coefficients:
    """A result, unless there was nothing to estimate. At each lag, `offered` pairs could count."""
    counted = sums.counts.sum(axis=1).tolist()
    for lag, weight in zip(request.lags, counted, strict=True):
        if not (may_be_empty or weight):
            raise InputError(
                f"No pair at lag {lag} counts: each has a missing (NaN) end or starts outside "
                "the axes, or the series is too short for this lag."
            )
    if not np.isfinite(sums.totals).all():
        raise InputError(
            f"Increments to the power {request.order} overflow float64. Rescale the data, or "
            "remove the huge values."
        )
    if not (offered and are_counted(sums)):
        return Coefficients(axes, labels, request, sums, backend)
    skipped, *later = (could - did for could, did in zip(offered, counted, strict=True))
    return Coefficients(axes, labels, request, sums, backend, skipped, _skipped_later=tuple(later))
