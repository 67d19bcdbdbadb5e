"""The checks of a turbine's chain and data in plain words."""

import math
from collections.abc import Iterator

from fastkm import analysis
from fastkm.data.series import Series
from fastkm.moments.coefficients import Coefficients
from fastkm.report.page.wording import Statement, amount, duration, number, percent
from fastkm.wind.conventions import ROLES, SPEED
from fastkm.wind.turbine import verdict
from fastkm.wind.turbine.derived import diffusion_ratio, has_measured_diffusion
from fastkm.wind.turbine.model_checks import CheckKind
from fastkm.wind.turbine.study import Study
from fastkm.wind.turbine.verdict import Fault, Verdict

_FAULTS = {
    Fault.MEMORY: "its autocorrelation differs from the wind's",
    Fault.DAILY_CYCLE: "it lacks the daily cycle",
    Fault.SHORT_LULLS: "its long lulls are too short",
    Fault.THIN_RECORD: "the record has too few rows for this many cells",
}


def _verdict(study: Study, judgement: Verdict) -> Statement:
    if judgement.wrong_distributions:
        return (
            "Verdict: no.",
            f"The chain misplaces {percent(judgement.misplaced)} of the probability of speed or "
            "power, so its runs and fixed points do not describe this turbine. The power curves "
            "do not depend on the chain.",
        )
    if not has_measured_diffusion(study):
        return (
            "Verdict: no.",
            f"The chain moves by whole cells, and has {diffusion_ratio(study):.2f} times the "
            "data's diffusion. So the maps and the tables of coefficients are taken from the data "
            "directly. More bins (--bins) may mend the chain.",
        )
    if judgement.faults:
        faults = ", and ".join(_FAULTS[fault] for fault in judgement.faults)
        return (
            "Verdict: for single steps, yes; for long spells, no.",
            "The chain has the data's distributions, and serves for drift and diffusion. Do not "
            f"use its runs for lulls, storage or yearly energy: {faults}.",
        )
    return "Verdict: yes.", "The chain has the data's distributions and memory, as far as checked."


def _distributions(study: Study) -> Statement:
    shares = []
    for subject in (*ROLES, "joint"):
        if check := study.checks.get(CheckKind.DENSITY.key(subject)):
            shares.append(f"{subject} {percent(check.distance)}")
    return (
        "Distributions.",
        "The share of probability that the chain misplaces (total variation distance): "
        f"{', '.join(shares)}.",
    )


def _memory(check: analysis.Comparison, series: Series) -> Statement:
    if verdict.forgets_too_soon(check):
        outcome = "The chain forgets too soon"
    else:
        outcome = "The chain remembers about as long as the data"
    return (
        "Memory.",
        f"{outcome}: after {duration(series, check.x[-1])} the speed's autocorrelation is "
        f"{check.data[-1]:.2f} in the data and {check.chain[-1]:.2f} in the chain.",
    )


def _mean_spell(check: analysis.Persistence, series: Series) -> str:
    """Word the end of a sentence on a spell's mean length, starting with its threshold."""
    return (
        f"{amount(check.threshold, series.units[SPEED])} lasts on average "
        f"{duration(series, check.mean_data)} in the data and "
        f"{duration(series, check.mean_chain)} in the chain."
    )


def _lulls(check: analysis.Persistence, series: Series) -> Statement:
    outcome = "ends them too soon" if verdict.ends_lulls_too_soon(check) else "is like the data"
    in_data, in_chain = verdict.long_spells(check)
    return (
        "Lulls.",
        f"The chain {outcome}: a lull below {_mean_spell(check, series)} The longest 1 % last "
        f"over {duration(series, in_data)} in the data and {duration(series, in_chain)} in the "
        "chain.",
    )


def _daily_cycle(check: analysis.Comparison, series: Series) -> Statement:
    swing = amount(verdict.daily_swing(check), series.units[SPEED])
    return (
        "Daily cycle.",
        f"The mean speed varies by {swing} over the day. The chain has no such cycle.",
    )


def _coverage(check: analysis.Coverage) -> Statement:
    return (
        "Coverage.",
        "With each fifth of the data held out in turn, the rest had seen "
        f"{percent(check.states)} of its states and {percent(check.transitions)} of its "
        "transitions. The chain cannot make a transition that is not in the data.",
    )


def _markov_property(check: analysis.ChapmanKolmogorov, role: str) -> Statement:
    outcome = "has memory" if verdict.has_memory(check) else "shows no memory"
    return (
        f"Markov property of the {role}.",
        f"Taken alone, it {outcome} beyond one step: the Chapman-Kolmogorov distance is "
        f"{number(check.distance, digits=2)}, where sampling noise alone would give "
        f"{number(check.expected, digits=2)} (p = {check.p_value:.2f}).",
    )


def _lag_dependence(by_lag: Coefficients) -> Statement:
    return (
        "Dependence on the lag.",
        f"At {by_lag.lags[-1]} steps the speed's diffusion is "
        f"{percent(verdict.remaining_diffusion(by_lag))} of its value at one step. The "
        "further this is "
        "from 100 %, the more the coefficients depend on the sampling interval.",
    )


def _stationarity(check: analysis.Stationarity) -> Statement:
    outcome = "hold steady" if check.stationary else "are not steady, so it may be too short"
    return "Stationarity.", f"The run's means {outcome}."


def _transition_errors(errors: analysis.TransitionErrors, study: Study) -> Statement:
    share = verdict.median_transition_error(study, errors)
    return (
        "Transition probabilities.",
        f"Their median relative error is at least {percent(share)} (Cramér-Rao "
        f"bound, {errors.method}). {errors.single_exit.sum():,} states have only one observed "
        "transition, whose error cannot be estimated.",
    )


def model_checks(study: Study) -> Iterator[Statement]:
    """Yield the verdict, and then each check that could be made."""
    checks = study.checks
    series = study.series
    yield _verdict(study, verdict.judge(study))
    yield _distributions(study)
    check = checks.get(CheckKind.AUTOCORRELATION.key("speed"))
    if check and math.isfinite(check.distance):
        yield _memory(check, series)
    if check := checks.get(CheckKind.PERSISTENCE.key("speed")):
        yield "Persistence.", f"A spell of wind above {_mean_spell(check, series)}"
    if check := checks.get(CheckKind.LULLS.key("speed")):
        yield _lulls(check, series)
    if check := checks.get(CheckKind.DAILY_CYCLE.key("speed")):
        yield _daily_cycle(check, series)
    if check := checks.get(CheckKind.COVERAGE.key()):
        yield _coverage(check)
    for role in ("speed", "power"):
        if check := checks.get(CheckKind.MARKOV.key(role)):
            yield _markov_property(check, role)
    if check := checks.get(CheckKind.BY_LAG.key("speed")):
        yield _lag_dependence(check)
    if check := checks.get(CheckKind.STATIONARITY.key()):
        yield _stationarity(check)
    if check := checks.get(CheckKind.CRAMER_RAO.key()):
        yield _transition_errors(check, study)
