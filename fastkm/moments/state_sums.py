"""Sums per start state of a chain. They hold everything that any binning needs."""

import math
from collections import Counter
from itertools import combinations
from typing import Any

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import Array, Plan, Sums, Transitions
from fastkm.data.axis import wrap_change
from fastkm.models.chain.structure import entry_rows


def from_transitions(chain: Transitions, weights: Array, values: Array, plan: Plan) -> Sums:
    """Lag-1 sums from a count, or a probability, for each transition."""
    totals = host.transition_sums(chain, weights, values, plan)[:, 1:]
    return Sums(np.add.reduceat(weights, chain.indptr[:-1])[None], totals[None])


def exact(chain: Transitions, law: Array, values: Array, plan: Plan) -> Sums:
    """The sums of an infinite run, per step."""
    rows = entry_rows(chain.indptr)
    p = chain.probabilities / np.add.reduceat(chain.probabilities, chain.indptr[:-1])[rows]
    if plan.lags == (1,):
        return from_transitions(chain, law[rows] * p, values, plan)
    means = _lagged_means(chain, p, values, plan)
    return Sums(np.tile(law, (len(plan.lags), 1)), means * law[:, None])


def _lagged_means(chain: Transitions, p: Array, values: Array, plan: Plan) -> Array:
    """Conditional moments at each lag, without forming the dense powers of the matrix.

    An increment is the first step plus the rest, so the binomial theorem gives lag n from lag
    n - 1, with no cancellation. A wrapped increment does not add up like that. It is a function
    of the end state, so it needs one pass for each value that the circular variables take.
    """
    from scipy.sparse import csr_array

    products, circular = [(), *plan.terms], np.array(plan.periods) > 0
    steps = values[chain.targets] - values[entry_rows(chain.indptr)]
    expansion: list[tuple[Any, Array]] = []
    for first in (term for term in products if not circular[list(term)].any()):
        weighted = (p * steps[:, first].prod(axis=1), chain.targets, chain.indptr)
        mix = np.zeros((len(products), len(products)))
        for column, term in enumerate(products):
            if ways := list(combinations(term, len(first))).count(first):
                rest = tuple((Counter(term) - Counter(first)).elements())
                mix[products.index(rest), column] = ways
        expansion.append((csr_array(weighted, shape=(chain.states,) * 2), mix))

    out = np.empty((len(plan.lags), chain.states, len(plan.terms)))
    origins, group = np.unique(values * circular, axis=0, return_inverse=True)
    for number, origin in enumerate(origins):
        turns = np.zeros(values.shape)
        for k in np.flatnonzero(circular):
            turns[:, k] = wrap_change(values[:, k] - origin[k], plan.periods[k])
        means: Any = np.column_stack([turns[:, term].prod(axis=1) for term in products])
        members = group.reshape(-1) == number
        for lag in range(1, plan.lags[-1] + 1):
            means = sum(matrix @ means @ mix for matrix, mix in expansion)
            if lag in plan.lags:
                out[plan.lags.index(lag), members] = means[members, 1:]
    return out


def by_bin(sums: Sums, cells: Array, shape: tuple[int, ...]) -> Sums:
    """Add up the states of each bin. `cells` is each state's bin, or -1."""
    size, (lags, _, width) = math.prod(shape), sums.totals.shape
    target = np.where(cells < 0, size, cells)
    counts, totals = np.zeros((lags, size + 1), sums.counts.dtype), np.empty((lags, size, width))
    for lag in range(lags):
        np.add.at(counts[lag], target, sums.counts[lag])
        for term in range(width):
            totals[lag, :, term] = np.bincount(target, sums.totals[lag, :, term], size + 1)[:size]
    return Sums(counts[:, :size].copy(), totals)
