"""A model of a performance that jumps between two levels, while the weather moves it gradually.

The levels are those of a hidden Markov chain, and a Kalman filter follows the weather. The chances
of a switch depend on the time of the week, and are learned by expectation maximization.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from _fastkm_kernels import host
from _fastkm_kernels.protocol import Array
from fastkm.wind.operation.performance import Periods
from fastkm.wind.operation.rows import DAYS_PER_YEAR, HOURS_PER_DAY

FEWEST_HOURS = 100
"""Fewer hours of good wind do not give a scale."""
_DAYS_PER_WEEK = 7
_ROUNDS = 5
_DEPTH_RANGE = (0.04, 2.0)
_DEPTH_TOLERANCE = 0.01
_FIRST_SHARE = 0.25
_FIRST_TRANSITIONS = np.array([[0.99, 0.01], [0.03, 0.97]])
_HARDLY_EVER = 1e-4
_PRIOR_COUNTS = np.array([[1, _HARDLY_EVER], [_HARDLY_EVER, 1]])
"""The transitions that are added to each time of the day, which may have no wind at all."""
_PRIOR_WEEKS = 5
"""The weight that the same time on all days has for one day of the week."""
_OFF_SCHEDULE = 0.1
"""A time with less than this share of the busiest time's switches is no part of the schedule.
Otherwise the chain would also collect the weather's own dips."""

# The weather's components, each with its variance and the hours in which it decays by 1/e. The
# variances are in units of the record's scale, and rounded from maximum-likelihood fits to seven
# turbines.
_STABILITY = (3, 3)
_WEATHER_SYSTEMS = (1.5, 48)
_DRIFT = (0.5, 2400)
_DAILY_WAVE = (0.8, 1000)
_FULL_LOAD_VARIANCE = 4
"""An hour's own variance where the curve is flat. Turbulence still takes some power there."""
_MEDIAN_CHANGE = 1.45
"""The median change from one hour to the next, in units of an hour's own standard deviation."""
_RIDGE_HOURS = 300
"""Ridge regression keeps a record of a few weeks from taking its weather for a season."""

Jump = Callable[[Periods, float], Array]
"""Gives how far the lower level lies below the upper one at each step, for a logarithmic depth."""


def of_the_power(steps: Periods, depth: float) -> Array:
    """Take the same share in every wind, as a derating does."""
    return np.full(steps.numbers.size, depth)


def of_the_speed(steps: Periods, depth: float) -> Array:
    """Act like an error of the speed, as a wake or a stable night does."""
    return depth * steps.sensitivity / steps.sensitivity.mean()


def to_a_limit(steps: Periods, depth: float) -> Array:
    """Take only the power above a limit, as a curtailment does."""
    return np.maximum(depth + np.log(steps.load), 0)


class Fit(NamedTuple):
    depth: float
    transitions: Array
    """The chances of going from one level to another, for each step of the week."""
    lower: Array
    """The probability of the lower level at each step, calm ones included."""
    log_likelihood: float = -np.inf

    def finer(self, parts: int) -> "Fit":
        """Cut each step into equal parts."""
        changes = (self.transitions - np.eye(2)).repeat(parts, axis=0) / parts
        return Fit(self.depth, np.eye(2) + changes, self.lower.repeat(parts))


def first_guess(depth: float, days: float) -> Fit:
    """Give a fit to whole hours that prefers no time to another."""
    week = _DAYS_PER_WEEK * HOURS_PER_DAY
    weeks = int(days + 1) // _DAYS_PER_WEEK + 1
    return Fit(
        depth, np.tile(_FIRST_TRANSITIONS, (week, 1, 1)), np.full(weeks * week, _FIRST_SHARE)
    )


def _own_variance(steps: Periods) -> Array:
    return (_FULL_LOAD_VARIANCE + steps.sensitivity**2) / steps.hours


def scale_of(hours: Periods) -> float:
    """Give the unit of the weather's standard deviations. A few jumps hardly move it."""
    changes = abs(np.diff(hours.performance)) / np.sqrt(_own_variance(hours))[1:]
    return float(np.median(changes)) / _MEDIAN_CHANGE


def _transitions(pairs: Array, steps_per_day: int) -> Array:
    """Estimate the chances of a switch from the probabilities of each step's pair of levels."""
    counts = pairs.reshape(-1, _DAYS_PER_WEEK, steps_per_day, 2, 2).sum(axis=0)
    daily = counts.sum(axis=0) + _PRIOR_COUNTS
    counts += _PRIOR_WEEKS * daily / daily.sum(axis=-1, keepdims=True)
    for switches in counts[..., 0, 1], counts[..., 1, 0]:
        switches[switches < _OFF_SCHEDULE * switches.max()] = _HARDLY_EVER
    return (counts / counts.sum(axis=-1, keepdims=True)).reshape(-1, 2, 2)


class TwoLevels:
    """The model of a performance that is taken over steps of an hour, or of a part of one."""

    def __init__(self, steps: Periods, steps_per_hour: int, scale: float) -> None:
        self._steps = steps
        self._steps_per_day = steps_per_hour * HOURS_PER_DAY
        day = 2 * np.pi * steps.numbers / self._steps_per_day
        ones = np.ones(day.size)

        components = [_STABILITY, _WEATHER_SYSTEMS, _DRIFT, _DAILY_WAVE, _DAILY_WAVE]
        variances, lifetimes = np.array(components).T.copy()
        shapes = np.column_stack([ones, ones, ones, np.cos(day), np.sin(day)])
        loadings = steps.sensitivity[:, None] * shapes
        elapsed = np.diff(steps.numbers, prepend=0) / steps_per_hour
        decays = np.exp(-elapsed[:, None] / lifetimes)
        gains, deviations = host.kalman_gains(loadings, decays, variances, _own_variance(steps))
        self._weather = loadings, decays, gains, scale * deviations

        # The mean and the usual waves are fitted to the whole record. A filter would learn them
        # from its first weeks, and could take the wrong level for the normal one ever after.
        phases = day / DAYS_PER_YEAR, day, 2 * day
        waves = np.column_stack([ones, *map(np.cos, phases), *map(np.sin, phases)])
        self._terms = np.column_stack([ones, steps.sensitivity[:, None] * waves])
        ridge = np.diag([0] + [_RIDGE_HOURS * steps_per_hour] * waves.shape[1])
        self._solver = np.linalg.solve(self._terms.T @ self._terms + ridge, self._terms.T)

    def smooth(self, fit: Fit, jump: Jump = of_the_power) -> tuple[float, Array]:
        """Give the log-likelihood, and the probability of each step's pair of levels."""
        numbers, performance = self._steps.numbers, self._steps.performance
        depths = jump(self._steps, fit.depth)
        usual = self._terms @ (self._solver @ (performance + depths * fit.lower[numbers]))
        pairs = np.empty((fit.lower.size, 2, 2))
        log_likelihood = host.smooth_switches(
            numbers, performance - usual, *self._weather, fit.transitions, depths, pairs
        )
        return log_likelihood, pairs

    def learn_switches(self, fit: Fit, jump: Jump = of_the_power) -> Fit:
        for _ in range(_ROUNDS):
            log_likelihood, pairs = self.smooth(fit, jump)
            lower = pairs[:, 0, 1] + pairs[:, 1, 1]
            fit = Fit(fit.depth, _transitions(pairs, self._steps_per_day), lower, log_likelihood)
        return fit

    def learn_all(self, fit: Fit, jump: Jump = of_the_power) -> Fit:
        from scipy.optimize import minimize_scalar

        best = minimize_scalar(
            lambda logarithm: -self.smooth(fit._replace(depth=np.exp(logarithm)), jump)[0],
            bounds=np.log(_DEPTH_RANGE),
            options={"xatol": _DEPTH_TOLERANCE},
        )
        return self.learn_switches(fit._replace(depth=float(np.exp(best.x))), jump)
