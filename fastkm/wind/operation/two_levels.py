"""A model of a performance that jumps between two levels, while the weather moves it gradually.

The levels are those of a hidden Markov chain, and a Kalman filter follows the weather. The
probability of a switch depends on the time of the week, and is learned by expectation maximization.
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
NACELLE_SCALE = 0.01
"""The largest scale among seven turbines whose speed is measured on their own nacelles."""
LOADS = (0.15, 0.3, 0.5, 0.75, 1.0)
"""The shares of the top power between which a depth is interpolated."""
_DAYS_PER_WEEK = 7
_ROUNDS = 5
_MOST_DEPTH = 2
_TOLERANCE = 1e-4
"""The change in the log-likelihood per period at which the depths have converged."""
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
"""An hour's white noise where the curve is flat. Turbulence still takes some power there."""
_MEDIAN_CHANGE = 1.45
"""The median change from one hour to the next, in units of the white noise."""
_RIDGE_HOURS = 300
"""Ridge regression keeps a record of a few weeks from taking its weather for a season."""

Shape = Callable[[Periods, Array], Array]
"""Gives the distance between the two levels in each period, from some logarithmic depths."""


def same_share(periods: Periods, depths: Array) -> Array:
    """Take the same share of the power in every wind, as a plain derating does."""
    return np.full(periods.numbers.size, depths[0])


def less_speed(periods: Periods, depths: Array) -> Array:
    """Act like an error of the speed, as a wake or a stable night does."""
    return depths[0] * periods.sensitivity / periods.sensitivity.mean()


def above_a_limit(periods: Periods, depths: Array) -> Array:
    """Take only the power above a limit, as a curtailment does."""
    return np.maximum(depths[0] + np.log(periods.load), 0)


def by_load(periods: Periods, depths: Array) -> Array:
    """Take another share at each of the `LOADS`, as a mode that lessens the noise does."""
    return np.interp(periods.load, LOADS, depths)


class Fit(NamedTuple):
    shape: Shape
    depths: Array
    transitions: Array
    """The probabilities of going from one level to another, for each period of the week."""
    lower: Array
    """The probability of the lower level in each period, calm ones included."""
    log_likelihood: float = -np.inf

    def finer(self, parts: int) -> "Fit":
        """Cut each period into equal parts."""
        changes = (self.transitions - np.eye(2)).repeat(parts, axis=0) / parts
        return self._replace(transitions=np.eye(2) + changes, lower=self.lower.repeat(parts))


def first_guess(depth: float, days: float) -> Fit:
    """Give a fit to whole hours that prefers no time to another."""
    week = _DAYS_PER_WEEK * HOURS_PER_DAY
    weeks = int(days + 1) // _DAYS_PER_WEEK + 1
    transitions = np.tile(_FIRST_TRANSITIONS, (week, 1, 1))
    return Fit(same_share, np.array([depth]), transitions, np.full(weeks * week, _FIRST_SHARE))


def _white_variance(periods: Periods) -> Array:
    return (_FULL_LOAD_VARIANCE + periods.sensitivity**2) / periods.hours


def scale_of(hours: Periods) -> float:
    """Give the unit of the weather's standard deviations. A few jumps hardly move it."""
    changes = abs(np.diff(hours.performance)) / np.sqrt(_white_variance(hours))[1:]
    return float(np.median(changes)) / _MEDIAN_CHANGE


def _transitions(pairs: Array, periods_per_day: int) -> Array:
    """Estimate the probabilities of a switch from those of each period's pair of levels."""
    counts = pairs.reshape(-1, _DAYS_PER_WEEK, periods_per_day, 2, 2).sum(axis=0)
    daily = counts.sum(axis=0) + _PRIOR_COUNTS
    counts += _PRIOR_WEEKS * daily / daily.sum(axis=-1, keepdims=True)
    for switches in counts[..., 0, 1], counts[..., 1, 0]:
        switches[switches < _OFF_SCHEDULE * switches.max()] = _HARDLY_EVER
    return (counts / counts.sum(axis=-1, keepdims=True)).reshape(-1, 2, 2)


class TwoLevels:
    """The model of a performance that is taken over periods of an hour, or of a part of one."""

    def __init__(self, periods: Periods, periods_per_hour: int, scale: float) -> None:
        self._periods = periods
        self._periods_per_day = periods_per_hour * HOURS_PER_DAY
        day = 2 * np.pi * periods.numbers / self._periods_per_day
        ones = np.ones(day.size)

        components = [_STABILITY, _WEATHER_SYSTEMS, _DRIFT, _DAILY_WAVE, _DAILY_WAVE]
        variances, lifetimes = np.array(components).T.copy()
        shapes = np.column_stack([ones, ones, ones, np.cos(day), np.sin(day)])
        loadings = periods.sensitivity[:, None] * shapes
        elapsed = np.diff(periods.numbers, prepend=0) / periods_per_hour
        decays = np.exp(-elapsed[:, None] / lifetimes)
        gains, deviations = host.kalman_gains(loadings, decays, variances, _white_variance(periods))
        self._weather = loadings, decays, gains, scale * deviations

        # The mean and the usual waves are fitted to the whole record. A filter would learn them
        # from its first weeks, and could take the wrong level for the normal one ever after.
        phases = day / DAYS_PER_YEAR, 2 * day, day  # `daily_swing` takes the last
        waves = np.column_stack([ones, *(wave(x) for x in phases for wave in (np.cos, np.sin))])
        self._terms = np.column_stack([ones, periods.sensitivity[:, None] * waves])
        ridge = np.diag([0] + [_RIDGE_HOURS * periods_per_hour] * waves.shape[1])
        self._solver = np.linalg.solve(self._terms.T @ self._terms + ridge, self._terms.T)

    def _coefficients(self, fit: Fit) -> Array:
        """Fit the mean and the usual waves to the performance with its lower level restored."""
        lost = fit.shape(self._periods, fit.depths) * fit.lower[self._periods.numbers]
        return self._solver @ (self._periods.performance + lost)

    def daily_swing(self, fit: Fit) -> float:
        """Give the amplitude of the weather's daily wave, as a share of the speed."""
        *_, of_the_cosine, of_the_sine = self._coefficients(fit)
        return float(np.hypot(of_the_cosine, of_the_sine))

    def smooth(self, fit: Fit) -> tuple[float, Array]:
        """Give the log-likelihood, and the probability of each period's pair of levels."""
        numbers, performance = self._periods.numbers, self._periods.performance
        depths = fit.shape(self._periods, fit.depths)
        usual = self._terms @ self._coefficients(fit)
        pairs = np.empty((fit.lower.size, 2, 2))
        log_likelihood = host.smooth_switches(
            numbers, performance - usual, *self._weather, fit.transitions, depths, pairs
        )
        return log_likelihood, pairs

    def learn_switches(self, fit: Fit) -> Fit:
        for _ in range(_ROUNDS):
            log_likelihood, pairs = self.smooth(fit)
            transitions = _transitions(pairs, self._periods_per_day)
            lower = pairs[:, 0, 1] + pairs[:, 1, 1]
            fit = Fit(fit.shape, fit.depths, transitions, lower, log_likelihood)
        return fit

    def learn_all(self, fit: Fit) -> Fit:
        from scipy.optimize import minimize

        def cost(depths: Array) -> float:
            return -self.smooth(fit._replace(depths=depths))[0] / self._periods.numbers.size

        bounds = [(0, _MOST_DEPTH)] * fit.depths.size
        best = minimize(cost, fit.depths, method="SLSQP", bounds=bounds, tol=_TOLERANCE)
        return self.learn_switches(fit._replace(depths=best.x))
