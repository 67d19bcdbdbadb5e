"""A Markov chain whose states carry values."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels.protocol import Array, Transitions
from fastkm.base import checks, limits, storage
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis, axes_arrays, axes_from, cell_numbers
from fastkm.data.samples import Labels
from fastkm.data.series import default_names
from fastkm.engine.walker import Origin
from fastkm.models.chain import structure
from fastkm.models.chain.walker import PlainWalker
from fastkm.models.model import Model, Options, Setup, checked_begin, checked_states
from fastkm.models.run import Ensemble, Run


@dataclass(frozen=True)
class FitAccount:
    """How a chain was fitted, and how much of the data went into it.

    Attributes
    ----------
    estimator, state_values : str
    rows, complete_rows, rows_out_of_range, states_visited : int
    states_kept, rows_in_dropped_states, one_step_pairs, two_step_pairs : int
    objective : float
        -sum C1 log P - sum C2 log (P P), for either estimator.
    iterations : int
    converged : bool
    """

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


class MarkovChain(Model):
    """An immutable chain. `matrix[i, j]` is the probability of a step from state i to state j.

    `values` (S or S x K) says what each state stands for; by default, its number. A chain made
    by `fit` also has `axes`, `counts`, `two_step_counts` and an `account`; otherwise they are
    None. `lag` is the number of measured rows in a step.

    Parameters
    ----------
    matrix : array or sparse matrix
        S x S, with rows that sum to 1.
    values : array, optional
        S or S x K.
    dt : float
        The time step.
    names : list of str, optional
        Of the variables. By default x0, x1 and so on.
    units : list of str, optional
        Of the variables.
    time_unit : str, optional
        That of `dt`.

    Examples
    --------
    >>> MarkovChain([[0.9, 0.1], [0.3, 0.7]]).stationary.round(2).tolist()
    [0.75, 0.25]
    """

    values: Array
    names: tuple[str, ...]
    units: tuple[str, ...]
    dt: float
    time_unit: str
    axes: tuple[Axis, ...] | None = None
    account: FitAccount | None = None
    lag: int = 1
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
            time_unit=checks.text(time_unit or ("step" if dt == 1 else "time unit"), "time_unit"),
        )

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
    def _walker(self) -> PlainWalker:
        matrix = self.matrix
        transitions = Transitions(
            matrix.indptr.astype(np.int32, copy=False),
            matrix.indices.astype(np.int32, copy=False),
            matrix.data,
            structure.common_period(matrix, self._classes),
        )
        return PlainWalker(transitions, self.values)

    def _setup(self, options: Options) -> Setup:
        if options.after is not None:
            raise InputError("after= needs a steered chain. Give a MarkovChain a state as start=.")
        begin = checked_begin(options.begin, self.time_unit)
        if options.start is None:
            origin = Origin(begin=begin, law=self.stationary)
        else:
            origin = Origin(checked_states(options, self.states)[..., None], begin=begin)
        return Setup(self._walker, origin, Labels.of(self), self.axes)

    def _long_run_means(self) -> Array:
        return self.stationary @ self.values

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

    def simulate(
        self, steps: int, *, seed: int, stream: int = 0, start: int | None = None, begin: Any = None
    ) -> Run:
        """A lazy run.

        Parameters
        ----------
        steps : int
            The rows of a run, its first included.
        seed : int
            Of the random numbers.
        stream : int
            Which of the seed's independent runs.
        start : int, optional
            The first state. By default, a typical one is drawn.
        begin : str or datetime, optional
            The time of the first row.

        Returns
        -------
        Run
        """
        return Run(self, steps, seed=seed, stream=stream, start=start, begin=begin)

    def ensemble(
        self,
        members: int,
        steps: int,
        *,
        seed: int,
        start: ArrayLike | None = None,
        begin: Any = None,
    ) -> Ensemble:
        """Independent lazy runs. Member i is stream i of the seed.

        Parameters
        ----------
        members : int
            The number of runs.
        steps : int
            The rows of a run, its first included.
        seed : int
            Of the random numbers.
        start : int or array, optional
            The first state of all members, or of each. By default, typical ones are drawn.
        begin : str or datetime, optional
            The time of the first row.

        Returns
        -------
        Ensemble
        """
        return Ensemble(self, members, steps, seed, start, begin=begin)

    def _contents(self, law: Array | None) -> tuple[storage.Header, dict[str, Array]]:
        header = asdict(Labels.of(self)) | {"account": self.account and asdict(self.account)}
        header |= {"lag": self.lag} if self.lag > 1 else {}
        arrays = {**self._sparse, "values": self.values}
        arrays |= {} if law is None else {"stationary": law}
        return header, arrays | (axes_arrays(self.axes) if self.axes else {})

    def contents(self) -> tuple[storage.Header, dict[str, Array]]:
        """The header and the arrays of its file."""
        return self._contents(self.stationary if self._classes.max() == 0 else None)

    def save(self, path: storage.FilePath) -> None:
        """Write the chain to exactly this path, whole or not at all.

        The stationary law goes with it, so that a seed draws the same start on any machine.

        Parameters
        ----------
        path : path
            The file.
        """
        storage.save(path, "model", *self.contents())

    @classmethod
    def load(cls, path: storage.FilePath) -> MarkovChain:
        """Read a chain that `save` wrote.

        Parameters
        ----------
        path : path
            The file.
        """
        return storage.load(path, "model", rebuild_chain)

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuild_chain, self._contents(vars(self).get("stationary"))

    def __repr__(self) -> str:
        how = f", {self.account.estimator} fit" if self.account else ""
        return (
            f"<MarkovChain of {checks.listed(self.names)}: {self.states:,} states, "
            f"{self.matrix.nnz:,} transitions, dt = {self.dt:g} {self.time_unit}{how}>"
        )


def fitted_chain(
    matrix: Any,
    values: Array,
    labels: Labels,
    axes: tuple[Axis, ...],
    counts: tuple[Any, Any],
    account: FitAccount,
    law: Array | None = None,
) -> MarkovChain:
    """A chain with what a fit knows of it. `counts` are those at one and at two steps."""
    chain = MarkovChain(matrix, values, **vars(labels))
    chain._sparse.update(_csr_arrays(counts[0], "counts") | _csr_arrays(counts[1], "two"))
    vars(chain).update(axes=axes, account=account)
    vars(chain).update({} if law is None else {"stationary": checks.frozen(law)})
    return chain


def _stored_csr(arrays: dict[str, Array], prefix: str, size: int, kinds: str) -> Any:
    shapes = {"data": (kinds, (-1,)), "indices": ("i", (-1,)), "indptr": ("i", (size + 1,))}
    for part, (kind, shape) in shapes.items():
        if (storage.stored(arrays, f"{prefix}_{part}", kind, shape) < 0).any():
            raise InputError(f"its {prefix} hold negative numbers")
    return _checked_copy(_csr_from(arrays, prefix, size))


def rebuild_chain(header: storage.Header, arrays: dict[str, Array]) -> MarkovChain:
    values = storage.stored(arrays, "values", "f", (-1, -1))
    size, labels = len(values), Labels.stored(header, values.shape[1])
    chain = MarkovChain(_stored_csr(arrays, "matrix", size, "f"), values, **vars(labels))
    if header["account"]:
        axes, matrix = axes_from(arrays), chain.matrix
        one, two = (_stored_csr(arrays, n, size, "i").astype(np.int64) for n in ("counts", "two"))
        alike = np.array_equal(one.indices, matrix.indices) and len(axes) == values.shape[1]
        if not alike or (np.diff(cell_numbers(axes, values), prepend=-1) <= 0).any():
            raise InputError("its axes or counts do not match its matrix")
        account = storage.record(FitAccount, header["account"])
        chain = fitted_chain(matrix, values, labels, axes, (one, two), account)
        vars(chain)["lag"] = checks.whole(header.get("lag", 1), "its lag", 1)
    if "stationary" in arrays:
        law = storage.stored(arrays, "stationary", "f", (size,))
        if (law < 0).any() or abs(law.sum() - 1) > 1e-9:
            raise InputError("its stationary law is not a probability law")
        if np.abs(law @ chain.matrix - law).sum() > 1e-4:
            raise InputError("its stationary law is not that of its matrix")
        vars(chain)["stationary"] = checks.frozen(law)
    return chain
