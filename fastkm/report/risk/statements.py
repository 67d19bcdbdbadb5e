"""The findings of a risk assessment in plain words, each marked if its check failed."""

import calendar
from collections.abc import Iterator

import numpy as np

from fastkm.models.steered.calendar import YEAR
from fastkm.models.steered.yearly import DECADES
from fastkm.report.page.wording import Statement, amount, energy_unit, number, percent
from fastkm.wind import LongTerm, Outlook, Risk
from fastkm.wind.conventions import POWER
from fastkm.wind.risk.realism import HOUR, MEANINGS
from fastkm.wind.risk.shifts import PRIOR_YEARS

DECADE = 10
STORE_SUFFICES = 0.9
"""The share of the years in which the store that is quoted is enough."""
RESTS_ON = {
    "energy": ("mean", "cv month"),
    "months": ("cv month",),
    "lulls": ("mean lull", "lulls > 24 h", "lulls > 48 h", "acf 24 h", "acf 72 h"),
    "ramps": ("ramp 10 min", "ramp 1 h", "ramp 4 h"),
    "storage": ("storage 50 %", "storage 80 %", "cv week"),
}
"""The checks whose failure casts doubt on each kind of result."""


def caution(risk: Risk, figure: str) -> str:
    """Describe the failed checks behind one kind of result, or return "" if none failed."""
    failed = [
        f"“{MEANINGS[check.name]}” is {number(check.measured)} in the record, and "
        f"{number(check.low)} to {number(check.high)} in synthetic ones"
        for check in risk.checks
        if check.failed and check.name in RESTS_ON[figure]
    ]
    return f"Check failed: {'; '.join(failed)}." if failed else ""


def hours(value: float) -> str:
    return f"{value * 60:.3g} min" if value < 1 else f"{value:.3g} h"


def record_years(risk: Risk) -> float:
    return float(np.isfinite(risk.series.values[:, POWER]).sum() * risk.series.dt / YEAR)


def _exceeded(energy: dict[str, float]) -> str:
    return ", ".join(f"{name.upper()} {number(value)}" for name, value in energy.items())


def _long_term(risk: Risk, correction: LongTerm) -> Statement:
    after = risk.annual_energy.get("p50", np.nan)
    lead = "Corrected to the long term."
    if np.isfinite(after + correction.p50_before):
        change = f"from {number(correction.p50_before)} to {amount(after, energy_unit(risk))}"
        lead = f"The long-term correction moves P50 {change}."
    years = correction.reference.times_at([0, -1]).astype("datetime64[Y]")
    which_way = "ahead of" if correction.offset_hours >= 0 else "behind"
    return (
        lead,
        f"The measured period had {percent(correction.windiness, 3)} of the usual wind of "
        f"{years[0]}-{years[1]}, and ranks {correction.rank} of {len(correction.periods)} such "
        "periods, the windiest first. The long-term record's clock is "
        f"{abs(correction.offset_hours):g} h {which_way} the turbine's. At that offset their "
        f"correlation is {correction.correlation:.2f}, and {correction.daily_correlation:.2f} for "
        "daily means.",
    )


def outages(risk: Risk) -> Statement:
    longest = max(risk.outages, key=lambda outage: outage.days)
    whose = f" of {longest.turbine}" if longest.turbine else ""
    when = "" if longest.begin is None else f" from {longest.begin.astype('datetime64[D]')}"
    count = len(risk.outages)
    text = (
        f"The {'longest' if count > 1 else 'outage'}{whose} lasted {number(longest.days, 2)} days"
        f"{when}, and cost {percent(longest.lost)} of its energy. The figures assume that such "
        f"stops recur as often as they did here: {count} in {number(record_years(risk), 2)} years."
    )
    if risk.without_stops is not None:
        if energy := risk.without_stops.energy():
            text += f" Without stops, the annual energy is {_exceeded(energy)} {energy_unit(risk)}."
        text += f" Without stops, lulls last {_lulls(risk.without_stops)}."
    return "The record has a long outage, and the synthetic years repeat it.", text


def _lulls(outlook: Outlook) -> str:
    return ", ".join(
        f"{number(length)} h once {'a year' if period == 1 else f'in {period:g} years'}"
        for period, length in outlook.lulls.items()
    )


def _annual(risk: Risk) -> Iterator[tuple[str, str, str]]:
    outlook = risk.outlook
    unit = energy_unit(risk)
    if outlook.annual is None:
        return
    one = outlook.energy()
    yield (
        "energy",
        f"Annual energy: {_exceeded(one)} {unit}.",
        f"Nine years in ten make more than {amount(one['p90'], unit)}. That includes the "
        f"variation of the weather, and an uncertainty of {percent(outlook.record_error)} in the "
        "long-term mean. With the weather alone, P90 is "
        f"{amount(outlook.energy(weather_only=True)['p90'], unit)}.",
    )
    if decade := outlook.energy(DECADE):
        yield (
            "energy",
            f"Averaged over ten years: {_exceeded(decade)} {unit} a year.",
            "With the weather alone, P90 is "
            f"{amount(outlook.energy(DECADE, weather_only=True)['p90'], unit)}.",
        )
    if outlook.months is None:
        return
    low, middle, high = np.quantile(outlook.months, [0.1, 0.5, 0.9], axis=0)
    worst, best = (
        f"{calendar.month_name[k + 1]}, makes {number(low[k])} to {amount(high[k], unit)}"
        for k in (middle.argmin(), middle.argmax())
    )
    yield (
        "months",
        "Months.",
        f"In eight years of ten, the weakest, {worst}, and the strongest, {best}.",
    )


def _figures(risk: Risk) -> Iterator[tuple[str, str, str]]:
    """Yield each finding as its key in `RESTS_ON`, its lead and its text."""
    outlook = risk.outlook
    unit = risk.series.units[POWER]
    settings = risk.settings
    yield from _annual(risk)
    longest = risk.measured.lull_curve[0].max(initial=0)
    exceeded = [period for period, length in outlook.lulls.items() if length < longest]
    luck = f" That is longer than the {max(exceeded):g}-year lull." if exceeded else ""
    season = "" if outlook.annual is not None else " They hold for the weather of this record only."
    yield (
        "lulls",
        f"Lulls: {_lulls(outlook)}.",
        f"A lull is unbroken time under {amount(settings['lull'] * outlook.rated_power, unit)}, "
        f"{100 * settings['lull']:g} % of the rated power. The longest in the "
        f"{number(record_years(risk), 2)} years of record lasted "
        f"{number(longest)} h.{luck} Rarer lulls are extrapolated.{season}",
    )
    ramps = ", ".join(
        f"{amount(sizes[1], unit)} in {hours(h)}" for h, sizes in outlook.ramps.items()
    )
    yield (
        "ramps",
        f"Ramps: {ramps}.",
        "One change in a thousand, up or down, is larger. The chain makes only single steps that "
        "occur in the data.",
    )
    if outlook.annual is None:
        return
    mean = outlook.mean_power
    hour = outlook.annual.mean() * HOUR / YEAR  # the energy of an hour at that mean
    for share, stores in outlook.storage.items():
        enough = np.quantile(stores, STORE_SUFFICES)
        yield (
            "storage",
            f"Storage to guarantee {100 * share:g} % of the mean power "
            f"({amount(share * mean, unit)}): {amount(enough, energy_unit(risk))}.",
            f"That is {number(enough / hour)} h of mean power, and is enough in nine years of ten. "
            "The store has no losses, and is full on 1 January.",
        )


def smoothing(risk: Risk) -> dict[str, tuple[float, float]]:
    """Return relative ramps and annual spreads, each for the mean turbine and for the park."""

    def relative(outlook: Outlook) -> dict[str, float]:
        out = {
            f"ramps over {hours(h)}": x[1] / outlook.rated_power for h, x in outlook.ramps.items()
        }
        if (annual := outlook.annual) is not None:
            out["the spread of annual energy"] = annual.std() / annual.mean()
        return out

    by_turbine = [relative(outlook) for outlook in risk.turbines.values()]
    return {
        name: (float(np.mean([one[name] for one in by_turbine if name in one])), float(value))
        for name, value in relative(risk.outlook).items()
        if any(name in one for one in by_turbine)
    }


def findings(risk: Risk) -> Iterator[tuple[str, str, str]]:
    """Yield each finding as its lead, its text and its caution."""
    first, *others = ((lead, rest, caution(risk, name)) for name, lead, rest in _figures(risk))
    yield first
    if risk.long_term:
        yield *_long_term(risk, risk.long_term), ""
    if risk.outages:
        yield *outages(risk), ""
    yield from others
    if risk.turbines:
        gains = (
            f"{name}, {percent(park)} against {percent(one)}"
            for name, (one, park) in smoothing(risk).items()
        )
        yield (
            "The park against a single turbine:",
            f"{'; '.join(gains)}. Ramps are shares of the rated power.",
            "",
        )
        other = next(way for way in risk.passed if way != risk.total_from)
        yield (
            f"The park's total comes from {risk.total_from}.",
            f"That passes {risk.passed[risk.total_from]} checks, against {risk.passed[other]} for "
            f"{other}.",
            "",
        )
    made = [check for check in risk.checks if check.passed or check.failed]
    yield (
        f"The model passes {sum(check.passed for check in made)} of {len(made)} checks.",
        "Each compares a statistic of the record with synthetic records. Even a correct model "
        "fails about one check in twenty.",
        "",
    )


def limits(risk: Risk) -> list[Statement]:
    stops = "left out" if risk.settings["leave_out_stops"] else "part of what is simulated"
    spread = risk.settings["annual_spread"]
    if risk.long_term and risk.long_term.is_weak:
        long_term = (
            "Only a weak long-term correction.",
            "The long-term record is short, or follows this one poorly. A P50 from it is not a "
            "bankable one.",
        )
    elif risk.long_term:
        long_term = (
            "The future is assumed to be like the past.",
            "The synthetic years follow the long-term record (measure-correlate-predict). A step "
            "or a trend in it is noticed only if it is large.",
        )
    else:
        long_term = (
            "No long-term correction.",
            "The synthetic years vary about this record's mean. A P50 from it is not a bankable "
            "one. Give many years of a reanalysis with --long-term.",
        )
    statements = [
        long_term,
        (
            "How much years differ is partly an assumption.",
            f"Annual mean speeds are assumed to have a standard deviation of {percent(spread)} "
            f"(--annual-spread). That prior counts as {PRIOR_YEARS} measured years; combined with "
            f"the record's own spread it gives {percent(risk.annual_spread)}. Ten-year means are "
            f"assumed to vary by {percent(DECADES * risk.annual_spread)}.",
        ),
        (
            "Rare events are extrapolated.",
            "The record cannot confirm a return period far beyond its own length.",
        ),
        (
            f"Stops and curtailment are {stops}.",
            "Gaps in the record count as ordinary time, not as zero power.",
        ),
    ]
    if risk.turbines:
        statements.append(
            (
                "A turbine without data is assumed to produce as the others do.",
                "So the measured total is that of the whole park.",
            )
        )
    return statements
