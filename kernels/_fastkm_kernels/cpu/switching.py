"""A signal that switches between two levels, under noise that is a sum of slow components.

The noise is a linear state-space model. An observation is the sum of its components, each times a
*loading*, plus a white error. From one observation to the next, each component shrinks by its
*decay* and is topped up to its variance. The filter and the smoother are Kim's (Journal of
Econometrics 60, 1, 1994).
"""

import numpy as np

from _fastkm_kernels.jit import kernel
from _fastkm_kernels.protocol import Array

_DEGREES_OF_FREEDOM = 6
"""The prediction errors follow Student's t, so that a lone outlier is no evidence of a switch. The
number must be even, as the density is written out with one square root: pow() is slow."""
_MOST_ERROR = 3.0
"""The standard deviations at which a prediction error is clipped before it moves the components."""


@kernel
def kalman_gains(
    loadings: Array, decays: Array, variances: Array, white: Array
) -> tuple[Array, Array]:
    """Give each observation's Kalman gains, and the standard deviation of its prediction error."""
    observations, components = loadings.shape
    gains, deviations = np.empty((observations, components)), np.empty(observations)
    covariance, with_error = np.zeros((components, components)), np.empty(components)
    for i in range(components):
        covariance[i, i] = variances[i]
    for k in range(observations):
        variance = white[k]
        for i in range(components):
            with_error[i] = 0.0
            for j in range(components):
                covariance[i, j] *= decays[k, i] * decays[k, j]
                if i == j:
                    covariance[i, i] += variances[i] * (1 - decays[k, i] ** 2)
                with_error[i] += covariance[i, j] * loadings[k, j]
            variance += loadings[k, i] * with_error[i]
        for i in range(components):
            gains[k, i] = with_error[i] / variance
            for j in range(components):
                covariance[i, j] -= gains[k, i] * with_error[j]
        deviations[k] = np.sqrt(variance)
    return gains, deviations


@kernel
def smooth_switches(
    times: Array,
    values: Array,
    loadings: Array,
    decays: Array,
    gains: Array,
    deviations: Array,
    transitions: Array,
    depths: Array,
    pairs: Array,
) -> float:
    """Give the log-likelihood, up to a constant, and fill in the probabilities of the levels.

    Level 1 lies `depths` below level 0. At time t, the signal goes from level i to level j with the
    probability `transitions[t % period, i, j]`. `pairs[t, i, j]` becomes the probability that it
    did so, given all the `values`, which were observed at the whole-numbered `times`.
    """
    components = loadings.shape[1]
    # Each level has its own estimate of the components, as if the signal were at that level now.
    states, errors, levels = np.zeros((2, components)), np.zeros((2, 2)), np.zeros(2)
    levels[0] = levels[1] = 0.5
    log_likelihood, k = 0.0, 0
    for t in range(len(pairs)):
        is_observed = k < times.size and times[k] == t
        total = 0.0
        for i in range(2):
            predicted = 0.0
            for c in range(components if is_observed else 0):
                states[i, c] *= decays[k, c]
                predicted += states[i, c] * loadings[k, c]
            for j in range(2):
                weight = levels[i] * transitions[t % len(transitions), i, j]
                if is_observed:
                    error = (values[k] + j * depths[k] - predicted) / deviations[k]
                    base = 1 + error**2 / _DEGREES_OF_FREEDOM
                    weight /= base ** (_DEGREES_OF_FREEDOM // 2) * np.sqrt(base)
                    errors[i, j] = deviations[k] * max(-_MOST_ERROR, min(error, _MOST_ERROR))
                pairs[t, i, j] = weight
                total += weight
        for j in range(2):
            arriving = pairs[t, 0, j] + pairs[t, 1, j]
            levels[j] = arriving / total
            pairs[t, 0, j] /= arriving
            pairs[t, 1, j] /= arriving
        for c in range(components):
            upper, lower = states[0, c], states[1, c]
            for j in range(2):
                gain = gains[k, c] if is_observed else 0.0
                states[j, c] = pairs[t, 0, j] * (upper + gain * errors[0, j])
                states[j, c] += pairs[t, 1, j] * (lower + gain * errors[1, j])
        if is_observed:
            log_likelihood += np.log(total)
            k += 1
    for t in range(len(pairs) - 1, -1, -1):
        for i in range(2):
            for j in range(2):
                pairs[t, i, j] *= levels[j]
        for i in range(2):
            levels[i] = pairs[t, i, 0] + pairs[t, i, 1]
    return log_likelihood
