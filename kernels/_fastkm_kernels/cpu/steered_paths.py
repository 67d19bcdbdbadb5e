"""Kernels that read a steered track's path, for its followers and to count its transitions."""

from typing import Any

from numpy import int32, int64, uint32, uint64

from _fastkm_kernels.jit import kernel
from _fastkm_kernels.protocol import Array
from _fastkm_kernels.steering import LEVEL_BITS, RATE_BITS, TARGET_MASK, Rule

# The inputs that followers have from each step of their driver. Its memories come last.
SCORE = 0
LEVEL_BEFORE = 1
LEVEL_AFTER = 2
FIRST_MEMORY = 3


@kernel
def leaky_sums(x: Array, rates: tuple[int, ...], sums: Array, means: Array) -> None:
    """Take `sums` through the values `x`, and write each one's mean after every step.

    Each step of a sum waits for the one before, so three go side by side, in registers. Where
    fewer are left, the last one is repeated.
    """
    for i in range(0, len(rates), 3):
        j = min(i + 1, len(rates) - 1)
        k = min(i + 2, len(rates) - 1)
        sum_i = int64(sums[i])
        sum_j = int64(sums[j])
        sum_k = int64(sums[k])
        rate_i = rates[i]
        rate_j = rates[j]
        rate_k = rates[k]
        mean_i = sum_i * rate_i >> RATE_BITS
        mean_j = sum_j * rate_j >> RATE_BITS
        mean_k = sum_k * rate_k >> RATE_BITS
        for t in range(uint64(x.size)):
            value = x[t]
            sum_i = sum_i + value - mean_i
            sum_j = sum_j + value - mean_j
            sum_k = sum_k + value - mean_k
            mean_i = sum_i * rate_i >> RATE_BITS
            mean_j = sum_j * rate_j >> RATE_BITS
            mean_k = sum_k * rate_k >> RATE_BITS
            means[i, t] = mean_i
            means[j, t] = mean_j
            means[k, t] = mean_k
        sums[i] = sum_i
        sums[j] = sum_j
        sums[k] = sum_k


@kernel
def driver_inputs(rule: Rule, scores: Array, state: int, path: Array, inputs: Array) -> None:
    """Turn a driver's transitions into states, and list their scores and adjacent levels."""
    for t in range(uint64(path.size)):
        entry = uint32(path[t])
        score = scores[entry]
        level = rule.levels[uint32(state)]
        inputs[SCORE, t] = score
        inputs[LEVEL_BEFORE, t] = level
        state = rule.records[entry] & TARGET_MASK
        path[t] = state
        inputs[LEVEL_AFTER, t] = rule.levels[uint32(state)]


@kernel
def weighted_inputs(
    inputs: Array, weights: tuple[Any, ...], shifts: Array, first: int, size: int
) -> None:
    """A follower's shift at each of some steps. Its first weight is a constant.

    The length of a tuple is a constant too, so the inner loop unrolls and the outer one vectorizes.
    """
    for t in range(uint64(first), uint64(min(first + size, shifts.size))):
        total = int32(weights[0] << LEVEL_BITS)
        for k in range(len(weights) - 1):
            total = int32(total + int32(inputs[k, t]) * weights[k + 1])
        shifts[t] = total >> LEVEL_BITS


@kernel
def count_transitions(path: Array, counts: Array) -> None:
    for t in range(uint64(path.size)):
        counts[uint32(path[t])] += 1


@kernel
def tally_transitions(path: Array, seen: Array, levels: Array, counts: Array, out: Array) -> None:
    """Count the transitions at the steps that are `seen`, and write their levels, or 0."""
    for t in range(uint64(path.size)):
        entry = uint32(path[t])
        counts[entry] += seen[t]  # as 0 or 1, so that the loop does not branch
        out[t] = levels[entry] * seen[t]
