"""The risk in the production of a turbine or a park."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm import stats
from fastkm.base import checks, limits
from fastkm.base.errors import InputError, naming, noting_warnings, warn
from fastkm.data.ranges import Ranges, restrict
from fastkm.data.series import Account, Series
from fastkm.data.timegrid import on_one_grid
from fastkm.engine.executor import Executor
from fastkm.engine.sources import as_source
from fastkm.models.steered.calendar import DAY, YEAR
from fastkm.models.steered.fit import fit_coupled, fit_steered
from fastkm.models.steered.model import CoupledChains, SteeredChain
from fastkm.models.steered.records import Record, common_record
from fastkm.stats.summary import summarize
from fastkm.wind import rated
from fastkm.wind.conventions import by_role, energy_scale, speed_and_power, with_evident_units
from fastkm.wind.curves import iec_curve
from fastkm.wind.operation import classify
from fastkm.wind.risk.forecasts import Forecast, Forecaster
from fastkm.wind.risk.outlook import Outlook, Subject, Thresholds, outlook_of
from fastkm.wind.risk.realism import Check, judged, steps_in

RECORDS = 100
_BLOCK_STATES = 2**24
"""Those of the synthetic records that are held at a time: 64 MB."""
_OWN_CHAIN, _SUM = "its own chain", "the sum of its turbines"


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


def _prepared(series: Series, ranges: Ranges | None, leave_out: bool) -> Series:
    speed_and_power(series)
    if series.time_unit != "s" or series.dt > DAY / 24:
        raise InputError(
            "Risk figures need a time step of an hour or less. If the data have no time stamps, "
            "give the step in seconds with dt (--dt)."
        )
    series = with_evident_units(restrict(series, by_role(series, ranges)).select([0, 1]))
    if not leave_out:
        return series
    operation = classify(series)
    gone = operation.stopped | operation.curtailed
    account = series.account + Account(dropped={"stopped or curtailed": int(gone.sum())})
    return series.replace(values=np.where(gone[:, None], np.nan, series.values), account=account)


def _rated(series: Series) -> float:
    try:
        return rated.plateau(iec_curve(series))
    except InputError:
        if (top := float(np.nanmax(series.values[:, 1]))) <= 0:
            raise InputError("The power is never above zero.") from None
        warn(
            f"The power does not level off, so its highest value, {top:g}, stands for the rated "
            "power. If you know that, give it with rated_power (--rated-power)."
        )
        return top


def _doubt(series: Series, chain: SteeredChain, mean: Check) -> str:
    """Why the record cannot support annual figures, if it cannot."""
    known = np.isfinite(series.values).all(axis=1)
    days = summarize(known, {"": stats.Windows(0, min(steps_in(24, series.dt), known.size))})[
        ""
    ].means
    if not chain.account.annual or known.sum() * series.dt < 0.75 * YEAR:
        return (
            f"The record has {known.sum() * series.dt / DAY:.0f} days of data"
            + (", without dates." if series.start is None else ".")
            + " Annual figures need a dated year, three quarters full, with data in 11 months."
        )
    if (whole := days[days >= 0.7].sum() / days.sum()) < 0.5:
        return f"The record is too broken: only {whole:.0%} of its rows lie in nearly whole days."
    if (
        chain.account.rows_left_out > 0.05 * known.sum()
        or abs(mean.median / mean.measured - 1) > 0.05
    ):
        return (
            "The record is too broken: the chain holds "
            f"{1 - chain.account.rows_left_out / known.sum():.0%} of its rows, and gives "
            f"{mean.median / mean.measured:.0%} of its mean power."
        )
    return ""


@dataclass
class _Simulations:
    series: Series
    thresholds: Thresholds
    seed: int
    options: dict[str, Any]

    def records(self, model: Any, subjects: Sequence[Subject]) -> Iterator[list[Array]]:
        """Each subject's power in each synthetic record."""
        rows = len(self.series)
        source = as_source(
            model.ensemble(RECORDS, rows, seed=self.seed), most_variables=limits.COLUMNS
        )
        whole_records = max(_BLOCK_STATES // (rows * len(source.tables)), 1)
        executor = Executor("cpu", self.options["threads"])
        for block in executor.blocks(source, block_rows=whole_records * rows):
            for record in block.pieces(limits.STEPS, reach=0):
                yield [record.total(tuple(each.columns)) * each.factor for each in subjects]

    def judged(self, model: Any, subject: Subject) -> list[Check]:
        records = (powers[0] for powers in self.records(model, [subject]))
        return judged(subject.measured, records, self.series.dt, subject.rated)

    def outlooks(
        self, model: Any, subjects: Sequence[Subject], years: int, annual: bool
    ) -> list[Outlook]:
        dt, begin, seconds = self.series.dt, self.series.start, years * YEAR
        if begin is not None:
            first = begin.astype("datetime64[Y]")
            begin, end = np.array([first, first + years]).astype("datetime64[s]")
            seconds = int((end - begin).astype(np.int64))
        run = model.simulate(
            int(np.ceil(seconds / dt)), seed=self.seed, stream=RECORDS, begin=begin
        )
        wanted = [each.statistics(self.thresholds, dt, annual) for each in subjects]
        flat = {f"{k}:{label}": x for k, own in enumerate(wanted) for label, x in own.items()}
        found, known = (
            summarize(run, flat, **self.options),
            [np.isfinite(s.measured) for s in subjects],
        )
        means = np.array(
            [
                [x[rows].mean() for x, rows in zip(powers, known, strict=True)]
                for powers in self.records(model, subjects)
            ]
        )
        errors, energy = (
            means.std(axis=0, ddof=1) / means.mean(axis=0),
            energy_scale(self.series)[0],
        )
        return [
            outlook_of(
                each,
                {label: found[f"{k}:{label}"] for label in wanted[k]},
                self.thresholds,
                years,
                energy,
                float(errors[k]),
            )
            for k, each in enumerate(subjects)
        ]

    def of_record(self, subject: Subject, annual: bool) -> Outlook:
        series, own = self.series, Subject([1], 1, subject.measured, subject.rated)
        found = summarize(series, own.statistics(self.thresholds, series.dt, annual))
        years = np.isfinite(own.measured).sum() * series.dt / YEAR
        found.pop("months", None)
        return outlook_of(own, found, self.thresholds, years, energy_scale(series)[0], 0)


def _total(park: Mapping[str, Series]) -> tuple[Series, Series]:
    """The mean over the turbines, and the same with the power of all."""
    mean = common_record({name: Record.of(x, None, None) for name, x in park.items()})[0].series
    return mean, mean.replace(values=mean.values * [1, len(park)])


def _assess(
    park: dict[str, Series],
    settings: dict[str, Any],
    thresholds: Thresholds,
    options: dict[str, Any],
    status: Callable[[str], object],
) -> dict[str, Any]:
    years, seed, count = settings["years"], settings["seed"], len(park)
    ratings = [settings["rated_power"] or _rated(series) for series in park.values()]
    status("Fitting the steered chain" if count == 1 else f"Fitting {count} coupled chains")
    model: Any
    if count == 1:
        mean = series = next(iter(park.values()))
        chain = model = fit_steered(series, settings["bins"], seed=seed, **options)
    else:
        (mean, series), model = (
            _total(park),
            fit_coupled(park, settings["bins"], seed=seed, **options),
        )
        chain = model.driver
    simulate, power = _Simulations(series, thresholds, seed, options), series.values[:, 1]
    ways = {_OWN_CHAIN: (chain, Subject([1], count, power, sum(ratings)))}
    members = [
        Subject([2 * k + 1], 1, x.values[:, 1], ratings[k]) for k, x in enumerate(park.values())
    ]
    if count > 1:
        ways[_SUM] = model, Subject(range(1, 2 * count, 2), 1, power, sum(ratings))

    status(f"Comparing the record with {RECORDS} synthetic ones")
    tested = {way: simulate.judged(*pair) for way, pair in ways.items()}
    passed = {way: sum(check.passed for check in found) for way, found in tested.items()}
    best = max(passed, key=passed.__getitem__)
    doubt = _doubt(series, chain, tested[best][0])
    status(f"Simulating {years:,} years")
    (outlook,) = simulate.outlooks(ways[best][0], [ways[best][1]], years, not doubt)
    turbines = {}
    if count > 1:
        found = simulate.outlooks(
            model, members, min(years, max(years // (2 * count), 200)), not doubt
        )
        turbines = dict(zip(park, found, strict=True))
    example = next(simulate.records(ways[best][0], [ways[best][1]]))[0]
    forecast = Forecaster(chain, mean).forecast(mean, steps_in(24, mean.dt), seed)
    left_out = {"annual energy, the range of each month, and storage": doubt} if doubt else {}
    if rare := [period for period in thresholds.return_periods if period not in outlook.lulls]:
        left_out[f"lulls of once in {min(rare):g} years or more"] = (
            f"{years:,} simulated years are too few."
        )
    return {
        "series": series,
        "model": model,
        "outlook": outlook,
        "measured": simulate.of_record(ways[best][1], not doubt),
        "turbines": turbines,
        "checks": tested[best],
        "total_from": best if count > 1 else "",
        "passed": passed if count > 1 else {},
        "example": series.select(1).replace(values=example),
        "forecast": Forecast(forecast.hours, forecast.levels, forecast.quantiles * count),
        "energy_unit": energy_scale(series)[1],
        "left_out": left_out,
    }


def _several(values: Any, name: str, check: Callable[[Any, str], float]) -> tuple[float, ...]:
    given = [values] if np.ndim(values) == 0 else list(values)
    checks.whole(len(given), f"The number of {name}", 1, 20)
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
    given, park = data if isinstance(data, Mapping) else {"": data}, {}
    checks.whole(len(given), "The number of turbines", 1)
    for name, series in given.items():
        with naming(name):
            park[str(name)] = _prepared(series, ranges, leave_out_stops)
    park, dt = on_one_grid(park), next(iter(park.values())).dt
    hours = _several(ramp_hours, "ramp_hours", checks.positive)
    thresholds = Thresholds(
        checks.fraction(lull, "lull"),
        _several(firm, "firm", checks.fraction),
        tuple(dict.fromkeys(steps_in(h, dt) * dt / 3600 for h in hours)),
        _several(return_periods, "return_periods", checks.positive),
    )
    settings = {
        "years": checks.whole(years, "years", 20, 200_000),
        **vars(thresholds),
        "bins": [checks.whole(count, "The number of bins", 1) for count in bins],
        "ranges": {str(name): list(ends) for name, ends in (ranges or {}).items()},
        "leave_out_stops": bool(leave_out_stops),
        "rated_power": None if rated_power is None else checks.positive(rated_power, "rated_power"),
        "seed": checks.whole(seed, "seed", 0),
    }
    accounts = {name: series.account for name, series in park.items()}
    earlier = (
        f"{name}: {x}".removeprefix(": ") for name, own in accounts.items() for x in own.warnings
    )
    with noting_warnings(tuple(earlier)) as noted:
        parts = _assess(
            park, settings, thresholds, {"threads": threads, "progress": progress}, status
        )
    return Risk(**parts, accounts=accounts, warnings=tuple(noted), settings=settings)
