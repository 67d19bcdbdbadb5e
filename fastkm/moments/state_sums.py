"""Sums of increments from each state of a chain, from which any binning can be added up."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import Array, Plan, Sums, Transitions
from fastkm.data.axis import wrap_change
from fastkm.models.chain.structure import entry_rows
from fastkm.moments.rates import Term


def from_transitions(chain: Transitions, weights: Array, values: Array, plan: Plan) -> Sums:
    """Return the lag-1 sums, given a count or a probability for each transition."""
    counts = np.add.reduceat(weights, chain.indptr[:-1])  # in the type of the weights
    totals = host.transition_sums(chain, weights, values, plan)[:, 1:]
    return Sums(counts[None], totals[None])


def exact(chain: Transitions, distribution: Array, values: Array, plan: Plan) -> Sums:
    """Return the sums per step of an infinite run with this stationary distribution."""
    starts = entry_rows(chain.indptr)
    # The sampler also divides each state's probabilities by their total.
    p = chain.probabilities / np.add.reduceat(chain.probabilities, chain.indptr[:-1])[starts]
    if plan.lags == (1,):
        return from_transitions(chain, distribution[starts] * p, values, plan)
    moments = _lagged_moments(chain, p, values, plan)
    return Sums(np.tile(distribution, (len(plan.lags), 1)), moments * distribution[:, None])


class _Summand(NamedTuple):
    """The part of the binomial expansion in which the first step supplies one given product."""

    weighted: Any
    """The transition matrix, with each entry multiplied by that product of its increments."""
    binomials: Array
    """The binomial coefficients, by the product from the later steps and the whole product."""


def _binomials(first: Term, products: Sequence[Term]) -> Array:
    table = np.zeros((len(products), len(products)))
    for position, whole in enumerate(products):
        ways = list(combinations(whole, len(first))).count(first)
        if ways:
            rest = tuple((Counter(whole) - Counter(first)).elements())
            table[products.index(rest), position] = ways
    return table


def _expansion(
    chain: Transitions, p: Array, values: Array, products: Sequence[Term], circular: Array
) -> list[_Summand]:
    from scipy.sparse import csr_array

    steps = values[chain.targets] - values[entry_rows(chain.indptr)]
    summands = []
    for first in products:
        if not circular[list(first)].any():
            entries = p * steps[:, first].prod(axis=1)
            weighted = csr_array(
                (entries, chain.targets, chain.indptr), shape=(chain.states, chain.states)
            )
            summands.append(_Summand(weighted, _binomials(first, products)))
    return summands


def _moments_at_lag_zero(
    values: Array, origin: Array, periods: Sequence[float], products: Sequence[Term]
) -> Array:
    """Return the products for each end state: of 0, or of the angle from `origin` if circular."""
    increments = np.zeros(values.shape)
    for k, period in enumerate(periods):
        if period:
            increments[:, k] = wrap_change(values[:, k] - origin[k], period)
    return np.column_stack([increments[:, term].prod(axis=1) for term in products])


def _lagged_moments(chain: Transitions, p: Array, values: Array, plan: Plan) -> Array:
    """Return the conditional moments at each lag, without forming dense powers of the matrix.

    An increment is the first step plus the rest, so the binomial theorem gives lag n from lag
    n - 1, with no cancellation. A wrapped increment does not add up like that. It is a function
    of the end state, so it needs one pass for each value that the circular variables take.
    """
    products = [(), *plan.terms]  # the empty product is 1
    circular = np.array(plan.periods) > 0
    expansion = _expansion(chain, p, values, products, circular)
    origins, origin_of_state = np.unique(np.where(circular, values, 0), axis=0, return_inverse=True)
    out = np.empty((len(plan.lags), chain.states, len(plan.terms)))
    for number, origin in enumerate(origins):
        starts_there = origin_of_state.reshape(-1) == number
        moments: Any = _moments_at_lag_zero(values, origin, plan.periods, products)
        for lag in range(1, plan.lags[-1] + 1):
            moments = sum(weighted @ moments @ binomials for weighted, binomials in expansion)
            if lag in plan.lags:
                out[plan.lags.index(lag), starts_there] = moments[starts_there, 1:]
    return out


def by_bin(sums: Sums, cells: Array, shape: tuple[int, ...]) -> Sums:
    """Add up the states of each bin. `cells` is each state's bin, or -1."""
    size = math.prod(shape)
    lag_count, _, term_count = sums.totals.shape
    target = np.where(cells < 0, size, cells)  # a spare last cell takes the states outside
    counts = np.zeros((lag_count, size + 1), sums.counts.dtype)
    totals = np.empty((lag_count, size, term_count))
    for lag in range(lag_count):
        np.add.at(counts[lag], target, sums.counts[lag])  # bincount would make them floats
        for term in range(term_count):
            totals[lag, :, term] = np.bincount(target, sums.totals[lag, :, term], size + 1)[:size]
    return Sums(counts[:, :size].copy(), totals)
