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
from fastkm.data.samples import Labels
from fastkm.data.series import positions
from fastkm.moments import labelled
from fastkm.moments.overlap import Overlap
from fastkm.moments.request import Request

Term = tuple[int, ...]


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
    _skipped_later: tuple[int, ...] = ()
    """At the other lags."""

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

    @cached_property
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
        weights = self.sums.counts[0].reshape(self.shape)
        return checks.frozen(weights) if weights.dtype.kind == "i" else None

    @cached_property
    def probability(self) -> Array:
        """The share of the pairs that start in each bin. It sums to 1."""
        weights = self.sums.counts[0]
        return checks.frozen((weights / (weights.sum() or np.nan)).reshape(self.shape))

    @property
    def density(self) -> Array:
        """The joint probability density: `probability` over each bin's volume."""
        return self.probability / reduce(np.multiply.outer, [axis.widths for axis in self.axes])

    @cached_property
    def drift(self) -> Array:
        """D1_i = M_i / tau, bins x K."""
        return self._field(self._rate, 1)

    @cached_property
    def diffusion(self) -> Array:
        """D2_ij = M_ij / (2 tau), bins x K x K."""
        return self._field(self._rate, 2)

    @cached_property
    def drift_error(self) -> Array:
        """The standard error of `drift` if pairs were independent. Needs `errors=True`."""
        return self._field(self._error, 1)

    @cached_property
    def diffusion_error(self) -> Array:
        """The standard error of `diffusion` if pairs were independent. Needs `errors=True`."""
        return self._field(self._error, 2)

    def moment(self, powers: ArrayLike, *, lag: int | None = None) -> Array:
        """The mean of prod(increment_i ** powers[i]) per bin, by default at the shortest lag.

        Parameters
        ----------
        powers : int or list of int
            Of each variable's increment.
        lag : int, optional
            One of `lags`.
        """
        row = 0 if lag is None else self._row(lag)
        return self._means(self._term(powers))[row].reshape(self.shape)

    def coefficient(self, powers: ArrayLike) -> Array:
        """That moment over k! tau, with k = sum(powers). `coefficient(4)` is D4.

        Parameters
        ----------
        powers : int or list of int
            Of each variable's increment.
        """
        return self._rate(self._term(powers))

    def at_lag(self, lag: int) -> Coefficients:
        """The result at one of `lags` alone.

        Parameters
        ----------
        lag : int
            One of `lags`.
        """
        rows = [self._row(lag)]
        sums = Sums(self.sums.counts[rows], self.sums.totals[rows])
        request, skipped = replace(self.request, lags=(int(lag),)), self._skipped_at(rows[0])
        return replace(self, request=request, sums=sums, skipped=skipped, _skipped_later=())

    def _skipped_at(self, row: int) -> int:
        if self._skipped_later or not row or self.counts is None:
            return (self.skipped, *self._skipped_later)[row * bool(self._skipped_later)]
        # Files may hold the count of the shortest lag alone. This is exact for one trajectory.
        offered = self.skipped + int(self.counts.sum()) + self.lags[0] - self.lags[row]
        return max(offered - int(self.sums.counts[row].sum()), 0)

    def marginal(self, variables: Any) -> Coefficients:
        """The result for some of the variables, from the same pairs. Masks are not kept.

        Parameters
        ----------
        variables : int, str or list of them, optional
            Positions or names. By default, all.
        """
        kept = positions(variables, self.names)
        known = terms(len(self.axes), self.order)
        wanted = [tuple(sorted(kept[k] for k in term)) for term in terms(len(kept), self.order)]

        def summed(array: Array) -> Array:
            grid = array.reshape(len(self.lags), *self.shape, -1)
            last = grid.ndim - 1
            out = np.einsum(grid, list(range(grid.ndim)), [0, *(k + 1 for k in kept), last])
            return out.reshape(len(self.lags), -1, grid.shape[-1])

        totals = summed(self.sums.totals[:, :, [known.index(term) for term in wanted]])
        sums = Sums(summed(self.sums.counts)[:, :, 0], totals)
        axes, labels = tuple(self.axes[k] for k in kept), Labels.of(self, kept)
        return replace(self, axes=axes, labels=labels, sums=sums, _hidden=None)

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
        return replace(self, _hidden=hidden if self._hidden is None else hidden | self._hidden)

    def _row(self, lag: int) -> int:
        if lag not in self.lags:
            raise InputError(f"Lag {lag!r} was not estimated. The lags are {list(self.lags)}.")
        return self.lags.index(lag)

    def _term(self, powers: ArrayLike) -> Term:
        given = np.atleast_1d(powers).tolist()
        if len(given) != len(self.axes):
            raise InputError(f"powers needs one entry for each of {checks.listed(self.names)}.")
        counts = [checks.whole(power, "A power", 0) for power in given]
        if not 1 <= sum(counts) <= self.order:
            raise InputError(
                f"The powers sum to {sum(counts)}, but orders 1 to {self.order} were estimated. "
                "Estimate again with a higher order=."
            )
        return tuple(k for k, count in enumerate(counts) for _ in range(count))

    @cached_property
    def _divisors(self) -> Array:
        weights = self.sums.counts
        shown = weights > 0 if self.counts is None else weights >= self.min_count
        return np.where(shown if self._hidden is None else shown & ~self._hidden, weights, np.nan)

    def _means(self, term: Term) -> Array:
        column = terms(len(self.axes), self.order).index(tuple(sorted(term)))
        return self.sums.totals[:, :, column] / self._divisors

    @cached_property
    def _lag_weights(self) -> Array:
        """w with D_k = sum(w M_k) / k!: least-squares lines are linear in the moments."""
        lags = np.array(self.lags, np.float64)
        if lags.size == 1:
            return 1 / lags[:, None]
        slope = (lags - lags.mean()) / ((lags - lags.mean()) ** 2).sum()
        if self.limit == "slope":
            return slope[:, None]
        return ((1 / lags.size - lags.mean() * slope) / lags)[:, None]

    def _scaled(self, by_lag: Array, term: Term) -> Array:
        total = by_lag.sum(axis=0) if len(by_lag) > 1 else by_lag[0]
        return total.reshape(self.shape) / (math.factorial(len(term)) * self.dt)

    def _rate(self, term: Term) -> Array:
        return self._scaled(self._lag_weights * self._means(term), term)

    def _error(self, term: Term) -> Array:
        if not self.request.errors:
            raise InputError("Sampling errors were not summed. Estimate again with errors=True.")
        variance = np.maximum(self._means(term * 2) - self._means(term) ** 2, 0)
        if self.counts is None:
            return self._scaled(0 * variance, term)
        freedom = np.where(self._divisors > 1, self._divisors - 1, np.nan)
        errors = self._lag_weights * np.sqrt(variance / freedom)
        if self.lags == (1,):
            return self._scaled(errors, term)
        return self._scaled(self._overlap.combined(errors, len(term))[None], term)

    @cached_property
    def _overlap(self) -> Overlap:
        own = range(len(self.axes))
        means = np.array([self._means((i,))[0] for i in own]).T
        squares = np.array([[self._means((i, j))[0] for i in own] for j in own]).T
        return Overlap(self.axes, self.lags, means, squares)

    def _field(self, part: Any, order: int) -> Array:
        out: Any = np.empty(self.shape + (len(self.axes),) * order)
        for term in terms(len(self.axes), 2):
            if len(term) == order:
                out[(..., *term)] = out[(..., *term[::-1])] = part(term)
        return checks.frozen(out)

    def to_pandas(self) -> Any:
        """A DataFrame with a row per bin, and columns such as `drift_x` and `diffusion_x_y`."""
        return labelled.to_pandas(self)

    def to_xarray(self) -> Any:
        """A Dataset over the bin centres, with the components along `i` and `j`."""
        return labelled.to_xarray(self)

    def contents(self) -> tuple[storage.Header, dict[str, Array]]:
        """The header and the arrays of its file."""
        header = {**asdict(self.labels), **asdict(self.request)}
        arrays = {**axes_arrays(self.axes), **self.sums._asdict()}
        arrays |= {} if self._hidden is None else {"hidden": self._hidden}
        header |= {"skipped_later": self._skipped_later} if self._skipped_later else {}
        return header | {"backend": self.backend, "skipped": self.skipped}, arrays

    @classmethod
    def from_contents(cls, header: storage.Header, arrays: dict[str, Array]) -> Coefficients:
        """The inverse of `contents`, with every field checked.

        Parameters
        ----------
        header, arrays : dict
            As `contents` gives them.
        """
        axes = axes_from(arrays)
        options = ("lags", "limit", "order", "errors", "min_count")
        request = Request.checked(*(header[option] for option in options))
        shape = (len(request.lags), math.prod(shape_of(axes)), len(request.plan(axes).terms))
        counts = storage.stored(arrays, "counts", "if", shape[:2])
        skipped = [header["skipped"], *header.get("skipped_later", ())]
        if (counts < 0).any() or len(skipped) not in (1, shape[0]):
            raise InputError("its counts are negative, or not one for each lag")
        skipped = [checks.whole(count, "skipped", 0) for count in skipped]
        return cls(
            axes,
            Labels.stored(header, len(axes)),
            request,
            Sums(counts, storage.stored(arrays, "totals", "f", shape)),
            checks.text(header["backend"], "backend"),
            skipped[0],
            storage.stored(arrays, "hidden", "b", shape[1:2]) if "hidden" in arrays else None,
            tuple(skipped[1:]),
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
        lags = f"lags {list(self.lags)} ({self.limit})" if self.lags[1:] else f"lag {self.lags[0]}"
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
    for lag, weights in zip(request.lags, sums.counts, strict=True):
        if not (may_be_empty or weights.any()):
            raise InputError(
                f"No pair at lag {lag} counts: each has a missing (NaN) end or starts outside "
                "the axes, or the series is too short for this lag."
            )
    if not np.isfinite(sums.totals).all():
        raise InputError(
            f"Increments to the power {request.order} overflow float64. Rescale the data, or "
            "remove the huge values."
        )
    counted = sums.counts.sum(axis=1).tolist() if sums.counts.dtype.kind == "i" and offered else []
    skipped = [could - did for could, did in zip(offered, counted, strict=False)] or [0]
    return Coefficients(axes, labels, request, sums, backend, skipped[0], None, tuple(skipped[1:]))
