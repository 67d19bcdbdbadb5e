"""A Markov chain whose states carry values."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _fastkm_kernels.protocol import Array, Transitions
from fastkm.base import checks, limits, storage
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis, axes_arrays, axes_from, cell_numbers
from fastkm.data.labels import Labels
from fastkm.data.variables import default_names
from fastkm.engine.walker import Origin
from fastkm.models.chain import matrices, structure
from fastkm.models.chain.account import REVERSIBLE, FitAccount
from fastkm.models.chain.walker import PlainWalker
from fastkm.models.model import Model, RunOptions, Setup, checked_begin, checked_states
from fastkm.models.run import Ensemble, Run

_DISTRIBUTION_SUM_TOLERANCE = 1e-9
"""The tolerance on the sum of the stationary distribution in a file."""
_DISTRIBUTION_STEP_TOLERANCE = 1e-4
"""The tolerance on |pi P - pi| in a file. It admits a pi from `structure.distribution_near`."""


def _checked_values(values: ArrayLike | None, states: int) -> Array:
    table = checks.real_array(np.arange(states) if values is None else values, "values")
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2 or len(table) != states or not 1 <= table.shape[1] <= limits.VARIABLES:
        raise InputError(
            f"values must have one row for each of the {states:,} states and 1 to "
            f"{limits.VARIABLES} columns, not the shape {table.shape}."
        )
    finite = np.isfinite(table).all(axis=1)
    if not finite.all():
        raise InputError(f"The values of state {np.argmin(finite)} are not finite.")
    return checks.frozen(table)


class MarkovChain(Model):
    """An immutable chain. `matrix[i, j]` is the probability of a step from state i to state j.

    `values` (S or S x K) says what each state stands for; by default, its number. A chain made
    by `fit` also has `axes`, `counts`, `two_step_counts` and an `account`; otherwise they are
    None. `lag` is the number of measured rows in a step.

    Parameters
    ----------
    matrix : array or sparse matrix
        S x S, with rows that sum to 1. A DataFrame's columns are matched to its rows by label.
    values : array, optional
        S or S x K.
    dt : float
        The time step.
    names : list of str, optional
        The variables' names. By default x0, x1 and so on.
    units : list of str, optional
        The variables' units.
    time_unit : str, optional
        The unit of `dt`.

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
    """The arrays of its matrices, under the names that they have in its file."""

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
        checked = matrices.stochastic(matrix)
        table = _checked_values(matrices.in_row_order(values, matrix), checked.shape[0])
        variables = table.shape[1]
        default_time_unit = "step" if dt == 1 else "time unit"
        vars(self).update(
            _sparse=matrices.as_arrays(checked, "matrix"),
            values=table,
            names=checks.labels(names, "names", default_names(variables)),
            units=checks.labels(units, "units", [""] * variables),
            dt=checks.positive(dt, "dt"),
            time_unit=checks.text(time_unit or default_time_unit, "time_unit"),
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
        return matrices.from_arrays(self._sparse, "matrix", self.states)

    @property
    def counts(self) -> Any:
        """The counts C1 of how often each transition was measured."""
        return matrices.from_arrays(self._sparse, "counts", self.states) if self.account else None

    @property
    def two_step_counts(self) -> Any:
        """The counts C2 of how often each pair of states was measured two steps apart."""
        return matrices.from_arrays(self._sparse, "two", self.states) if self.account else None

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

    def _setup(self, options: RunOptions) -> Setup:
        if options.covariate is not None:
            raise InputError("covariate= needs a steered chain that was fitted with one.")
        if options.after is not None:
            raise InputError("after= needs a steered chain. Give a MarkovChain a state as start=.")
        begin = checked_begin(options.begin, self.time_unit)
        if options.start is not None and has_labels(self):
            options = options._replace(start=numbers_of(self, options.start, "start"))
        if options.start is None:
            origin = Origin(begin=begin, cumulative=self._cumulative)
        else:
            origin = Origin(checked_states(options, self.states)[..., None], begin=begin)
        return Setup(self._walker, origin, Labels.of(self), self.axes)

    @cached_property
    def _cumulative(self) -> Array:
        running = self.stationary.cumsum()
        return running / running[-1]

    def _long_run_means(self) -> Array:
        return self.stationary @ self.values

    @cached_property
    def stationary(self) -> Array:
        """The stationary distribution pi, with pi P = pi. Transient states have probability 0."""
        count = int(self._classes.max()) + 1
        if count > 1:
            raise InputError(
                f"The chain has {count:,} closed classes, so it has no single stationary "
                "distribution. Simulate it from a given start=, and estimate from that run."
            )
        closed = self._classes == 0
        matrix = self.matrix
        if not closed.all():
            matrix = matrix[closed][:, closed]
        distribution = np.zeros(self.states)
        distribution[closed] = structure.stationary_distribution(matrix)
        return checks.frozen(distribution)

    def simulate(
        self, steps: int, *, seed: int, stream: int = 0, start: int | None = None, begin: Any = None
    ) -> Run:
        """Return a lazy run, which is sampled only when it is used.

        Parameters
        ----------
        steps : int
            The number of rows in a run, including the start.
        seed : int
            The seed of the random numbers.
        stream : int
            The index of the run among the seed's independent runs.
        start : int, optional
            The first state's index, or its label if `fit` was called without bins. By default it is
            drawn from the stationary distribution.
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
        """Return independent lazy runs. Member i is stream i of the seed.

        Parameters
        ----------
        members : int
            The number of runs.
        steps : int
            The number of rows in a run, including the start.
        seed : int
            The seed of the random numbers.
        start : int or array, optional
            The first state of all members, or of each. By default they are drawn from the
            stationary distribution.
        begin : str or datetime, optional
            The time of the first row.

        Returns
        -------
        Ensemble
        """
        return Ensemble(self, members, steps, seed, start, begin=begin)

    def _contents(self, distribution: Array | None) -> tuple[storage.Header, dict[str, Array]]:
        header = asdict(Labels.of(self))
        header["account"] = asdict(self.account) if self.account else None
        if self.lag > 1:
            header["lag"] = self.lag
        arrays = {**self._sparse, "values": self.values}
        if distribution is not None:
            arrays["stationary"] = distribution
        if self.axes:
            arrays |= axes_arrays(self.axes)
        return header, arrays

    def contents(self) -> tuple[storage.Header, dict[str, Array]]:
        """Return the header and the arrays of the chain's file."""
        has_one_distribution = self._classes.max() == 0
        return self._contents(self.stationary if has_one_distribution else None)

    def save(self, path: storage.FilePath, *, overwrite: bool = False) -> None:
        """Write the chain to exactly this path, whole or not at all.

        The stationary distribution is saved too, so that a seed draws the same start everywhere.

        Parameters
        ----------
        path : path
            The file. One that fastkm saved is replaced.
        overwrite : bool
            Whether any other file may be replaced too.
        """
        storage.save(path, "model", *self.contents(), overwrite=overwrite)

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
        distribution_if_known = vars(self).get("stationary")
        return rebuild_chain, self._contents(distribution_if_known)

    def __repr__(self) -> str:
        how = f", {self.account.estimator} fit" if self.account else ""
        return (
            f"<MarkovChain of {checks.listed(self.names)}: {self.states:,} states, "
            f"{self.matrix.nnz:,} transitions, dt = {self.dt:g} {self.time_unit}{how}>"
        )


LABELS = "label"
"""The `state_values` of a chain that was fitted to integer states as they are."""


def has_labels(chain: MarkovChain) -> bool:
    return bool(chain.account and chain.account.state_values == LABELS and len(chain.names) == 1)


def numbers_of(chain: MarkovChain, labels: ArrayLike, name: str) -> Any:
    """Convert the data's state labels to state indices. A label that the chain lacks is refused."""
    known = chain.values[:, 0]
    given = checks.real_array(labels, name)
    if not np.isin(given, known).all():
        raise InputError(
            f"{name} has {np.setdiff1d(given, known)[0]:g}, which is no state of the chain: the "
            "data never visit it, or never return from it."
        )
    return np.searchsorted(known, given)


def on_grid(chain: MarkovChain, axes: tuple[Axis, ...]) -> MarkovChain:
    """Attach to a chain that was not fitted the axes of the cells that its states stand for."""
    vars(chain)["axes"] = axes
    return chain


def fitted_chain(
    matrix: Any,
    values: Array,
    labels: Labels,
    axes: tuple[Axis, ...],
    counts: tuple[Any, Any],
    account: FitAccount,
    distribution: Array | None = None,
    lag: int = 1,
) -> MarkovChain:
    """Build a chain with the results of its fit. `counts` are those at one and at two steps."""
    one, two = counts
    chain = MarkovChain(matrix, values, **vars(labels))
    chain._sparse.update(matrices.as_arrays(one, "counts"))
    chain._sparse.update(matrices.as_arrays(two, "two"))
    vars(chain).update(axes=axes, account=account, lag=lag)
    if distribution is not None:
        _adopt_distribution(chain, distribution)
    return chain


def _adopt_distribution(chain: MarkovChain, distribution: Array) -> None:
    """Fill the cache of `stationary`, so that it is never computed."""
    vars(chain)["stationary"] = checks.frozen(distribution)


def _with_stored_fit(
    chain: MarkovChain, labels: Labels, header: storage.Header, arrays: dict[str, Array]
) -> MarkovChain:
    axes = axes_from(arrays)
    account = storage.record(FitAccount, header["account"])
    matrix = chain.matrix
    one = matrices.stored(arrays, "counts", chain.states, "i").astype(np.int64)
    two = matrices.stored(arrays, "two", chain.states, "i").astype(np.int64)
    # A reversible fit allows each measured transition in both directions.
    allowed = one + one.T if account.estimator == REVERSIBLE else one
    fits = (
        np.array_equal(allowed.tocsr().sorted_indices().indices, matrix.indices)
        and len(axes) == len(chain.names)
        # Each state has a cell to itself, and states are in C order of their cells.
        and (np.diff(cell_numbers(axes, chain.values), prepend=-1) > 0).all()
    )
    if not fits:
        raise InputError("its axes or counts do not match its matrix")
    lag = checks.whole(header.get("lag", 1), "its lag", 1)
    return fitted_chain(matrix, chain.values, labels, axes, (one, two), account, lag=lag)


def _stored_distribution(chain: MarkovChain, arrays: dict[str, Array]) -> Array:
    distribution = storage.stored(arrays, "stationary", "f", (chain.states,))
    if (distribution < 0).any() or abs(distribution.sum() - 1) > _DISTRIBUTION_SUM_TOLERANCE:
        raise InputError("its stationary distribution is negative or does not sum to 1")
    if np.abs(distribution @ chain.matrix - distribution).sum() > _DISTRIBUTION_STEP_TOLERANCE:
        raise InputError("its stationary distribution is not that of its matrix")
    return distribution


def rebuild_chain(header: storage.Header, arrays: dict[str, Array]) -> MarkovChain:
    """Rebuild a chain from the result of `MarkovChain.contents`, checking every field."""
    values = storage.stored(arrays, "values", "f", (-1, -1))
    states, variables = values.shape
    labels = Labels.stored(header, variables)
    chain = MarkovChain(matrices.stored(arrays, "matrix", states, "f"), values, **vars(labels))
    if header["account"]:
        chain = _with_stored_fit(chain, labels, header, arrays)
    elif "circular" in arrays:
        chain = on_grid(chain, axes_from(arrays))
    if "stationary" in arrays:
        _adopt_distribution(chain, _stored_distribution(chain, arrays))
    return chain
