"""A Markov chain whose states carry values."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels.protocol import Array, Transitions
from fastkm.core import checks, limits, storage, structure
from fastkm.core.axis import Axis
from fastkm.core.ensemble import Ensemble
from fastkm.core.errors import InputError
from fastkm.core.run import Run
from fastkm.core.series import default_names


@dataclass(frozen=True)
class FitAccount:
    """How a chain was fitted, and how much of the data went into it."""

    estimator: str
    state_values: str
    rows: int
    complete_rows: int
    rows_out_of_range: int
    states_visited: int
    states_kept: int
    rows_in_dropped_states: int
    one_step_pairs: int
    two_step_pairs: int
    objective: float
    """-sum C1 log P - sum C2 log (P P), for either estimator."""
    iterations: int
    converged: bool

    def __str__(self) -> str:
        return (
            f"{self.estimator.capitalize()} fit of {self.states_kept:,} states to "
            f"{self.one_step_pairs:,} steps. Rows left out: {self.rows - self.complete_rows:,} "
            f"incomplete, {self.rows_out_of_range:,} out of range, and "
            f"{self.rows_in_dropped_states:,} in states that are not connected to the rest."
        )


def _csr_arrays(matrix: Any, prefix: str) -> dict[str, Array]:
    return {f"{prefix}_{part}": getattr(matrix, part) for part in ("data", "indices", "indptr")}


def _csr_from(arrays: dict[str, Array], prefix: str, size: int) -> Any:
    from scipy.sparse import csr_array

    parts = tuple(checks.frozen(arrays[f"{prefix}_{p}"]) for p in ("data", "indices", "indptr"))
    return csr_array(parts, shape=(size, size))


def _checked_copy(matrix: Any) -> Any:
    """A canonical CSR copy: sorted columns, no duplicates and no stored zeros."""
    from scipy import sparse

    if not sparse.issparse(matrix):
        matrix = checks.real_array(matrix, "The matrix")
    elif matrix.dtype.kind not in "biuf":
        raise InputError(f"The matrix must hold real numbers, not {matrix.dtype}.")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"The matrix must be square, not of shape {matrix.shape}.")
    checks.whole(matrix.shape[0], "The number of states", 1, limits.STATES)
    try:
        copy = matrix.copy() if sparse.issparse(matrix) else matrix
        if hasattr(copy, "check_format"):
            copy.check_format(full_check=True)
            if (np.diff(copy.indptr) < 0).any():
                raise ValueError("its index pointer falls")
        elif getattr(copy, "format", None) == "coo":
            copy = sparse.coo_array((copy.data, copy.coords), shape=copy.shape)
        copy = sparse.csr_array(copy, dtype=np.float64)
    except ValueError as error:
        raise InputError(f"The sparse matrix is malformed: {error}.") from None
    copy.has_canonical_format = copy.has_sorted_indices = False
    copy.sum_duplicates()
    copy.eliminate_zeros()
    checks.whole(copy.nnz, "The number of transitions", 0, limits.TRANSITIONS)
    return copy


def _stochastic(matrix: Any) -> Any:
    copy = _checked_copy(matrix)
    if not (good := np.isfinite(copy.data) & (copy.data > 0)).all():
        entry = int(np.argmin(good))
        row = np.searchsorted(copy.indptr, entry, side="right") - 1
        raise InputError(
            f"The matrix holds {copy.data[entry]} in row {row}. Probabilities must be finite "
            "and not negative."
        )
    totals = copy.sum(axis=1)
    if (bad := np.flatnonzero(np.abs(totals - 1) > 1e-6)).size:
        raise InputError(
            f"In the matrix, row {bad[0]} sums to {totals[bad[0]]:.9g}. Each row must sum to 1 "
            f"within 1e-6, and {bad.size:,} do not. Normalise the rows, or transpose the matrix."
        )
    return copy


class MarkovChain:
    """An immutable chain. `matrix[i, j]` is the probability of a step from state i to state j.

    `values` (S or S x K) says what each state stands for; by default, its number. A chain made
    by `fit` also has `axes`, `counts`, `two_step_counts` and an `account`; otherwise they are
    None.
    """

    values: Array
    names: tuple[str, ...]
    units: tuple[str, ...]
    dt: float
    time_unit: str
    axes: tuple[Axis, ...] | None = None
    account: FitAccount | None = None
    _sparse: dict[str, Array]

    def __init__(
        self,
        matrix: Any,
        values: ArrayLike | None = None,
        *,
        dt: float = 1.0,
        names: Iterable[str] | None = None,
        units: Iterable[str] | None = None,
        time_unit: str | None = None,
    ) -> None:
        csr = _stochastic(matrix)
        size = csr.shape[0]
        table = checks.real_array(np.arange(size) if values is None else values, "values")
        table = table[:, None] if table.ndim == 1 else table
        if table.ndim != 2 or len(table) != size or not 1 <= table.shape[1] <= limits.VARIABLES:
            raise InputError(
                f"values must have one row for each of the {size:,} states and 1 to "
                f"{limits.VARIABLES} columns, not the shape {table.shape}."
            )
        if not (good := np.isfinite(table).all(axis=1)).all():
            raise InputError(f"The values of state {np.argmin(good)} are not finite.")
        vars(self).update(
            _sparse=_csr_arrays(csr, "matrix"),
            values=checks.frozen(table),
            names=checks.labels(names, "names", default_names(table.shape[1])),
            units=checks.labels(units, "units", [""] * table.shape[1]),
            dt=checks.positive(dt, "dt"),
            time_unit=time_unit or ("step" if dt == 1 else "time unit"),
        )

    def _fitted(
        self, axes: tuple[Axis, ...], counts: Any, two_step_counts: Any, account: FitAccount
    ) -> MarkovChain:
        self._sparse.update(_csr_arrays(counts, "counts") | _csr_arrays(two_step_counts, "two"))
        vars(self).update(axes=axes, account=account)
        return self

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A MarkovChain is immutable. Make a new one instead.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    @property
    def states(self) -> int:
        """The number of states."""
        return len(self.values)

    @property
    def matrix(self) -> Any:
        """The transition probabilities, as a read-only `scipy.sparse.csr_array`."""
        return _csr_from(self._sparse, "matrix", self.states)

    @property
    def counts(self) -> Any:
        """C1: how often each transition was measured."""
        return _csr_from(self._sparse, "counts", self.states) if self.account else None

    @property
    def two_step_counts(self) -> Any:
        """C2: how often each pair of states was measured two steps apart."""
        return _csr_from(self._sparse, "two", self.states) if self.account else None

    @cached_property
    def _classes(self) -> Array:
        return structure.closed_classes(self.matrix)

    @cached_property
    def _transitions(self) -> Transitions:
        matrix = self.matrix
        return Transitions(
            checks.frozen(matrix.indptr.astype(np.int32, copy=False)),
            checks.frozen(matrix.indices.astype(np.int32, copy=False)),
            matrix.data,
            structure.common_period(matrix, self._classes),
        )

    @cached_property
    def stationary(self) -> Array:
        """The law pi with pi P = pi. Transient states have probability 0."""
        if (count := int(self._classes.max()) + 1) > 1:
            raise InputError(
                f"The chain has {count:,} closed classes, so it has no single stationary law. "
                "Simulate it from a given start=, and estimate from that run."
            )
        closed, matrix = self._classes == 0, self.matrix
        law = np.zeros(self.states)
        law[closed] = structure.stationary_law(
            matrix if closed.all() else matrix[closed][:, closed]
        )
        return checks.frozen(law)

    def simulate(self, steps: int, *, seed: int, stream: int = 0, start: int | None = None) -> Run:
        """A lazy run of `steps` states, the first being `start` or drawn from `stationary`."""
        return Run(self, steps, seed=seed, stream=stream, start=start)

    def ensemble(
        self, members: int, steps: int, *, seed: int, start: int | None = None
    ) -> Ensemble:
        """`members` independent lazy runs. Member i is stream i of the seed."""
        first = self.simulate(steps, seed=seed, start=start)
        count = checks.whole(members, "members", 1, limits.STEPS // first.steps)
        return Ensemble(
            self, count, first.steps, first.seed, None if start is None else first.start
        )

    def _contents(self, law: Array | None) -> tuple[storage.Header, dict[str, Array]]:
        header = {key: getattr(self, key) for key in ("names", "units", "dt", "time_unit")}
        header["account"] = self.account and asdict(self.account)
        arrays = {**self._sparse, "values": self.values}
        arrays |= {} if law is None else {"stationary": law}
        return header, arrays | (storage.axes_arrays(self.axes) if self.axes else {})

    def save(self, path: storage.FilePath) -> None:
        """Write the chain to exactly this path, whole or not at all.

        The stationary law goes with it, so that a seed draws the same start on any machine.
        """
        law = self.stationary if self._classes.max() == 0 else None
        storage.save(path, "model", *self._contents(law))

    @classmethod
    def load(cls, path: storage.FilePath) -> MarkovChain:
        return storage.load(path, "model", _rebuild)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, self._contents(vars(self).get("stationary"))

    def __repr__(self) -> str:
        how = f", {self.account.estimator} fit" if self.account else ""
        return (
            f"<MarkovChain of {checks.listed(self.names)}: {self.states:,} states, "
            f"{self.matrix.nnz:,} transitions, dt = {self.dt:g} {self.time_unit}{how}>"
        )


def _rebuild(header: storage.Header, arrays: dict[str, Array]) -> MarkovChain:
    size = len(arrays["values"])
    labels = {key: header[key] for key in ("names", "units", "dt", "time_unit")}
    chain = MarkovChain(_csr_from(arrays, "matrix", size), arrays["values"], **labels)
    if header["account"]:
        axes = storage.axes_from(arrays)
        one, two = (
            _checked_copy(_csr_from(arrays, name, size)).astype(np.int64)
            for name in ("counts", "two")
        )
        if len(axes) != len(chain.names) or one.nnz != chain.matrix.nnz:
            raise InputError("its axes or counts do not match its matrix")
        chain._fitted(axes, one, two, FitAccount(**header["account"]))
    if "stationary" in arrays:
        law = checks.real_array(arrays["stationary"], "the stationary law")
        if law.shape != (size,) or not (law >= 0).all() or abs(law.sum() - 1) > 1e-9:
            raise InputError("its stationary law is not a probability law")
        vars(chain)["stationary"] = checks.frozen(law)
    return chain
