"""The risk in the production of a turbine or a park."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fastkm.base import checks
from fastkm.base.errors import naming, noting_warnings
from fastkm.data.account import Account
from fastkm.data.ranges import Ranges
from fastkm.data.series import Series
from fastkm.data.timegrid import on_one_grid
from fastkm.models.steered.fit import fit_coupled, fit_steered
from fastkm.models.steered.model import CoupledChains, SteeredChain
from fastkm.models.steered.records import Record, common_record
from fastkm.wind.conventions import POWER, energy_scale
from fastkm.wind.risk.forecasts import Forecast, Forecaster
from fastkm.wind.risk.outlook import Outlook, Subject, Thresholds
from fastkm.wind.risk.realism import HOUR, Check, steps_in
from fastkm.wind.risk.record import doubt, prepared, rated_power_of
from fastkm.wind.risk.simulations import Simulations

RECORDS = 100
"""The synthetic records among which the measured one is placed."""
_FEWEST_YEARS = 20
_MOST_YEARS = 200_000
_FEWEST_TURBINE_YEARS = 200
"""They hold a lull of once in a hundred years twice."""
_MOST_THRESHOLDS = 20
_FORECAST_HOURS = 24
_OWN_CHAIN = "its own chain"
_SUM = "the sum of its turbines"


@dataclass(frozen=True, eq=False, repr=False)
class Risk:
    """What `risk` found.

    Attributes
    ----------
    series : Series
        The measured speed and power. A park's has the mean speed and the total power.
    model : SteeredChain or CoupledChains
    outlook : Outlook
        Of the turbine, or of the park's total.
    measured : Outlook
        The same figures of the record itself, as far as it has them.
    turbines : dict of str to Outlook
        Of each turbine of a park.
    checks : list of Check
        The sixteen statistics, for the model behind `outlook`.
    total_from : str
        For a park: "its own chain" or "the sum of its turbines", whichever passes more checks.
    passed : dict of str to int
        The number of checks passed by each of those, and by each turbine.
    example : Series
        One synthetic record.
    forecast : Forecast
    energy_unit : str
    left_out : dict of str to str
        Why each figure that the data cannot support is missing.
    accounts : dict of str to Account
        What was read and dropped, for each turbine.
    warnings : tuple of str
    settings : dict
    """

    series: Series
    model: SteeredChain | CoupledChains
    outlook: Outlook
    measured: Outlook
    turbines: dict[str, Outlook]
    checks: list[Check]
    total_from: str
    passed: dict[str, int]
    example: Series
    forecast: Forecast
    energy_unit: str
    left_out: dict[str, str]
    accounts: dict[str, Account]
    warnings: tuple[str, ...]
    settings: dict[str, Any]

    @property
    def annual_energy(self) -> dict[str, float]:
        """P50, P90 and P99 of one year, with the record's own error; empty if left out."""
        return self.outlook.energy()

    def __repr__(self) -> str:
        passed = sum(check.passed for check in self.checks)
        return f"<Risk: {self.outlook!r}, {passed} of {len(self.checks)} checks passed>"


class _Fitted(NamedTuple):
    model: SteeredChain | CoupledChains
    chain: SteeredChain
    """That of the mean turbine."""
    mean: Series
    total: Series
    """The mean speed, and the power of all turbines."""


class _Way(NamedTuple):
    """One way to simulate the total power."""

    model: SteeredChain | CoupledChains
    subject: Subject


@dataclass(frozen=True)
class _Assessment:
    park: dict[str, Series]
    """A single turbine is a park of one."""
    settings: dict[str, Any]
    thresholds: Thresholds
    threads: int | None
    progress: bool
    status: Callable[[str], object]

    @property
    def _is_park(self) -> bool:
        return len(self.park) > 1

    def _fitted(self) -> _Fitted:
        bins = self.settings["bins"]
        how = {"seed": self.settings["seed"], "threads": self.threads, "progress": self.progress}
        if not self._is_park:
            self.status("Fitting the steered chain")
            (series,) = self.park.values()
            chain = fit_steered(series, bins, **how)
            return _Fitted(chain, chain, series, series)
        self.status(f"Fitting {len(self.park)} coupled chains")
        mean = common_record({name: Record.of(own) for name, own in self.park.items()}).mean.series
        total = mean.replace(values=mean.values * [1, len(self.park)])
        model = fit_coupled(self.park, bins, **how)
        return _Fitted(model, model.driver, mean, total)

    def _ways(self, fitted: _Fitted, rated: float) -> dict[str, _Way]:
        count = len(self.park)
        power = fitted.total.values[:, POWER]
        ways = {_OWN_CHAIN: _Way(fitted.chain, Subject([POWER], count, power, rated))}
        if self._is_park:
            columns = [_power_column(turbine) for turbine in range(count)]
            ways[_SUM] = _Way(fitted.model, Subject(columns, 1, power, rated))
        return ways

    def _of_turbines(
        self, simulations: Simulations, fitted: _Fitted, ratings: Sequence[float], annual: bool
    ) -> dict[str, Outlook]:
        if not self._is_park:
            return {}
        subjects = [
            Subject([_power_column(turbine)], 1, series.values[:, POWER], ratings[turbine])
            for turbine, series in enumerate(self.park.values())
        ]
        years = self.settings["years"]
        # Together they then cost about half as much as the total did.
        share = min(years, max(years // (2 * len(subjects)), _FEWEST_TURBINE_YEARS))
        outlooks = simulations.outlooks(fitted.model, subjects, share, annual)
        return dict(zip(self.park, outlooks, strict=True))

    def _left_out(self, doubt: str, outlook: Outlook) -> dict[str, str]:
        left_out = {}
        if doubt:
            left_out["annual energy, the range of each month, and storage"] = doubt
        if rare := set(self.thresholds.return_periods) - set(outlook.lulls):
            why = f"{outlook.years:,} simulated years are too few."
            left_out[f"lulls of once in {min(rare):g} years or more"] = why
        return left_out

    def _forecast(self, fitted: _Fitted) -> Forecast:
        steps = steps_in(_FORECAST_HOURS, fitted.mean.dt)
        forecaster = Forecaster(fitted.chain, fitted.mean)
        of_one = forecaster.forecast(fitted.mean, steps, self.settings["seed"])
        return replace(of_one, quantiles=of_one.quantiles * len(self.park))

    def result(self) -> Risk:
        years = self.settings["years"]
        ratings = [self.settings["rated_power"] or rated_power_of(x) for x in self.park.values()]
        fitted = self._fitted()
        simulations = Simulations(
            series=fitted.total,
            thresholds=self.thresholds,
            records=RECORDS,
            seed=self.settings["seed"],
            threads=self.threads,
            progress=self.progress,
        )

        self.status(f"Comparing the record with {RECORDS} synthetic ones")
        ways = self._ways(fitted, sum(ratings))
        tested = {name: simulations.checks(*way) for name, way in ways.items()}
        passed = {name: sum(check.passed for check in own) for name, own in tested.items()}
        best = max(passed, key=passed.__getitem__)
        model, subject = ways[best]
        why_not_annual = doubt(fitted.total, fitted.chain, mean=tested[best][0])
        annual = not why_not_annual

        self.status(f"Simulating {years:,} years")
        (outlook,) = simulations.outlooks(model, [subject], years, annual)
        (example,) = next(simulations.powers(model, [subject]))
        return Risk(
            series=fitted.total,
            model=fitted.model,
            outlook=outlook,
            measured=simulations.of_record(subject, annual),
            turbines=self._of_turbines(simulations, fitted, ratings, annual),
            checks=tested[best],
            total_from=best if self._is_park else "",
            passed=passed if self._is_park else {},
            example=fitted.total.select(POWER).replace(values=example),
            forecast=self._forecast(fitted),
            energy_unit=energy_scale(fitted.total)[1],
            left_out=self._left_out(why_not_annual, outlook),
            accounts={name: series.account for name, series in self.park.items()},
            warnings=(),
            settings=self.settings,
        )


def _power_column(turbine: int) -> int:
    """In a run of coupled chains, which has the speed and the power of each turbine in turn."""
    return 2 * turbine + POWER


def _park_of(data: Any, ranges: Ranges | None, leave_out_stops: bool) -> dict[str, Series]:
    given = data if isinstance(data, Mapping) else {"": data}
    checks.whole(len(given), "The number of turbines", 1)
    park = {}
    for name, series in given.items():
        with naming(name):
            park[str(name)] = prepared(series, ranges, leave_out_stops)
    return on_one_grid(park)


def _warnings_of_reading(park: Mapping[str, Series]) -> tuple[str, ...]:
    return tuple(
        f"{name}: {warning}" if name else warning
        for name, series in park.items()
        for warning in series.account.warnings
    )


def _several(values: Any, name: str, check: Callable[[Any, str], float]) -> tuple[float, ...]:
    given = [values] if np.ndim(values) == 0 else list(values)
    checks.whole(len(given), f"The number of {name}", 1, _MOST_THRESHOLDS)
    return tuple(sorted({check(value, name) for value in given}))


def risk(
    data: Series | Mapping[str, Series],
    *,
    years: int = 10_000,
    lull: float = 0.1,
    firm: Sequence[float] = (0.5, 0.8),
    ramp_hours: Sequence[float] = (1 / 6, 1, 4),
    return_periods: Sequence[float] = (1, 10, 100),
    bins: Sequence[int] = (60, 80),
    ranges: Ranges | None = None,
    leave_out_stops: bool = False,
    rated_power: float | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
    status: Callable[[str], object] = lambda _: None,
) -> Risk:
    """Fit a steered chain to a turbine or a park, and ask many synthetic years how bad it can get.

    The years vary about the record's own mean. Nothing corrects that to the long term.

    Parameters
    ----------
    data : Series, or dict of str to Series
        From `read_turbine` or `read_park`.
    years : int
        To simulate. Each turbine of a park gets a share of them, and 200 at least.
    lull : float
        A lull is a spell under this share of the rated power.
    firm : list of float
        The shares of the mean power that a store is to guarantee.
    ramp_hours : list of float
        The times over which changes are taken. Each is rounded to whole steps.
    return_periods : list of float
        Of lulls, in years.
    bins : list of int
        The cells of speed and of power.
    ranges : dict, optional
        Limits of "speed" or "power", beyond which values count as missing.
    leave_out_stops : bool
        Whether stopped and curtailed rows become gaps. By default, they are simulated too.
    rated_power : float, optional
        Of one turbine. By default, where its curve levels off.
    seed : int
        Of the random numbers.
    threads : int, optional
        By default, one for each usable core.
    progress : bool
        Whether to show a bar, on a terminal or in a notebook.
    status : callable
        Is told of each stage as it begins.

    Returns
    -------
    Risk
    """
    park = _park_of(data, ranges, leave_out_stops)
    dt = next(iter(park.values())).dt
    ramp_steps = [steps_in(h, dt) for h in _several(ramp_hours, "ramp_hours", checks.positive)]
    thresholds = Thresholds(
        lull=checks.fraction(lull, "lull"),
        firm=_several(firm, "firm", checks.fraction),
        ramp_hours=tuple(steps * dt / HOUR for steps in dict.fromkeys(ramp_steps)),
        return_periods=_several(return_periods, "return_periods", checks.positive),
    )
    settings = {
        "years": checks.whole(years, "years", _FEWEST_YEARS, _MOST_YEARS),
        **vars(thresholds),
        "bins": [checks.whole(count, "The number of bins", 1) for count in bins],
        "ranges": {str(name): list(ends) for name, ends in (ranges or {}).items()},
        "leave_out_stops": bool(leave_out_stops),
        "rated_power": None if rated_power is None else checks.positive(rated_power, "rated_power"),
        "seed": checks.whole(seed, "seed", 0),
    }
    with noting_warnings(_warnings_of_reading(park)) as noted:
        found = _Assessment(park, settings, thresholds, threads, progress, status).result()
    return replace(found, warnings=tuple(noted))
