"""The checks of a turbine's chain and data."""

from collections.abc import Callable, Iterator
from enum import Enum
from functools import partial
from typing import Any

import numpy as np

from fastkm import analysis
from fastkm.analysis.checks.left_out import LeftOut
from fastkm.data.series import Series
from fastkm.models.run import Run
from fastkm.moments.coefficients import Coefficients
from fastkm.moments.estimate import estimate
from fastkm.wind.conventions import POWER, ROLES, SECONDS_PER_DAY, SPEED
from fastkm.wind.turbine.fields import FEWEST_IN_BIN

_CHECK_STEPS = 2 * 10**6
"""The checks take at most this much of the run: as much as the paper simulates."""
_USUAL_ROWS_PER_DAY = 144
"""A series without a clock is taken to hold ten-minute means."""

# The autocorrelation is followed for three days, but within these limits, and no further than a
# quarter of the record.
_MEMORY_DAYS = 3
_FEWEST_MEMORY_LAGS = 24
_MOST_MEMORY_LAGS = 2000

# A lull is a spell in the calmest quarter of the speeds. It is followed for a week at least.
_LULL_QUANTILE = 0.25
_LULL_DAYS = 7
_FEWEST_LULL_STEPS = 100

# The coefficients whose dependence on the lag is shown.
_LAGS = [1, 2, 3, 4, 6]
_LAG_BINS = 20
_PAWULA_ORDER = 4


class CheckKind(Enum):
    """The kinds of check in `Study.checks`."""

    DENSITY = "density"
    AUTOCORRELATION = "autocorrelation"
    PERSISTENCE = "persistence"
    DAILY_CYCLE = "daily cycle"
    MARKOV = "Chapman-Kolmogorov"
    BY_LAG = "by lag"
    LULLS = "lulls"
    COVERAGE = "held-out coverage"
    STATIONARITY = "stationarity"
    CRAMER_RAO = "Cramer-Rao bound"

    def key(self, subject: str = "") -> str:
        """Return the key in `Study.checks`, for a role, "joint", or by default the whole chain."""
        return f"{subject} {self.value}" if subject else self.value


def _by_lag(series: Series, k: int) -> Coefficients:
    km = estimate(
        series, _LAG_BINS, variables=k, lags=_LAGS, order=_PAWULA_ORDER, min_count=FEWEST_IN_BIN
    )
    analysis.diffusion_by_lag(km)  # refuses data in which no bin is well filled
    return km


def _lulls(series: Series, run: Run, rows_per_day: int) -> analysis.Persistence:
    # A threshold on a bin edge divides the chain's states exactly as it divides the data.
    edges = run.chain.axes[SPEED].edges
    calm = np.nanquantile(series.values[:, SPEED], _LULL_QUANTILE)
    threshold = edges[np.abs(edges - calm).argmin()]
    longest = max(_LULL_DAYS * rows_per_day, _FEWEST_LULL_STEPS)
    return analysis.compare_persistence(
        run, series, SPEED, threshold=threshold, longest=longest, lulls=True
    )


def _checks(series: Series, run: Run) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Yield the key of each check, and a function that runs it."""
    chain = run.chain
    rows_per_day = _USUAL_ROWS_PER_DAY
    if series.time_unit == "s":
        rows_per_day = round(SECONDS_PER_DAY / series.dt)
    lags = max(_MEMORY_DAYS * rows_per_day, _FEWEST_MEMORY_LAGS)
    lags = max(1, min(lags, _MOST_MEMORY_LAGS, len(series) // 4))

    density = partial(analysis.compare_density, chain, series)
    for k, role in enumerate(ROLES[: len(series.names)]):
        yield CheckKind.DENSITY.key(role), partial(density, k)
    yield CheckKind.DENSITY.key("joint"), partial(density, [SPEED, POWER])
    for k in (SPEED, POWER):
        role = ROLES[k]
        memory = partial(analysis.compare_autocorrelation, chain, series, k, lags=lags)
        markov = partial(analysis.chapman_kolmogorov, series, seed=run.seed, variables=k)
        yield CheckKind.AUTOCORRELATION.key(role), memory
        yield CheckKind.PERSISTENCE.key(role), partial(analysis.compare_persistence, run, series, k)
        yield CheckKind.DAILY_CYCLE.key(role), partial(analysis.compare_daily_cycle, run, series, k)
        yield CheckKind.MARKOV.key(role), markov
        yield CheckKind.BY_LAG.key(role), partial(_by_lag, series, k)
    yield CheckKind.LULLS.key("speed"), partial(_lulls, series, run, rows_per_day)
    yield CheckKind.COVERAGE.key(), partial(analysis.held_out_coverage, chain, series)
    yield CheckKind.STATIONARITY.key(), partial(analysis.stationarity, run)
    yield CheckKind.CRAMER_RAO.key(), partial(analysis.cramer_rao, chain)


def check_model(series: Series, run: Run, left_out: LeftOut) -> dict[str, Any]:
    """Each check's result by its key. One that cannot be made goes into `left_out`."""
    short = run.chain.simulate(min(run.steps, _CHECK_STEPS), seed=run.seed)
    results = {}
    for key, check in _checks(series, short):
        result = left_out.attempt(key, check)
        if result is not None:
            results[key] = result
    return results
