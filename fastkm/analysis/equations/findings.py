"""The findings of the search for an equation, and the notes that report them."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.diagnostics import in_per_cent

_LARGEST_MISFIT = 0.1
"""The share of a function that a trusted equation may leave unexplained."""
_LARGEST_VAGUENESS = 0.2
"""The sampling error of a drift that leaves room for terms which would matter."""
_LEAST_MARGIN = 6
"""The chi^2 by which the terms must beat the next best set: a likelihood ratio of 20."""


class Method(Enum):
    """The method by which the terms were fitted."""

    SIMPSON = auto()
    TRAPEZOID = auto()
    """The trapezoid rule, which replaces Simpson's where there is no second lag."""
    EXACT_STEP = auto()
    WITHOUT_NOISE = auto()
    SINGLE_STEPS = auto()
    """A description of single steps, for data that are not a diffusion at their step."""


_CORRECTIONS = {
    Method.SIMPSON: "Simpson's rule",
    Method.TRAPEZOID: "the trapezoid rule",
    Method.EXACT_STEP: "solving the equation over it",
}


@dataclass(frozen=True, eq=False)
class Symptoms:
    """The departures from a diffusion that the steps show before any fit."""

    kurtosis: float
    """The excess kurtosis, or 0 if it is not significant."""
    memory: Array
    """The non-Markov covariance of each variable's successive steps, or 0 if not significant."""
    memory_tested: bool
    noise_testable: bool
    """Whether there are enough lags to tell white noise from other memory."""


@dataclass(frozen=True)
class Treatment:
    """The method and the corrections that the symptoms called for."""

    method: Method
    noise: tuple[float, ...] = ()
    """The variances of the measurement noise, if that was removed."""
    last_lag: int = 0
    """The last lag of the integral by which the noise was removed."""
    too_fast: float = 0.0
    """The share of the pairs that were left out, as the drift is too fast for them."""


class Quantity(Enum):
    """A statistic that is compared between an equation's run and its data."""

    SHARE_BELOW = auto()
    VARIANCE = auto()
    CORRELATION = auto()
    SQUARED_CHANGE = auto()
    """The mean squared change over a lag, in variances: 2 (1 - the autocorrelation)."""
    MEMORY = auto()
    """The correlation of the next change with the mean over a lag, given the present."""


class Mismatch(NamedTuple):
    """A significant difference between the run and the data."""

    quantity: Quantity
    variables: tuple[int, ...]
    where: float
    """The value or the lag, if the quantity has one."""
    measured: float
    simulated: float


class Outcome(NamedTuple):
    """The result of comparing a run of an equation with its data."""

    mismatches: list[Mismatch]
    changes: bool
    """Whether early and late parts of the record differ from the run in opposite ways."""
    runs_away: bool
    densities: Array

    @property
    def passed(self) -> bool:
        return not (self.mismatches or self.changes or self.runs_away)


@dataclass(frozen=True, eq=False)
class FitFindings:
    """All that an equation's notes are made from."""

    symptoms: Symptoms
    treatment: Treatment
    too_coarse: bool
    misfit: float
    has_drift: bool
    vagueness: float
    margin: float
    """The smallest gap in chi^2 between a function's terms and the next best set."""
    forward: Outcome
    needed_terms: bool
    """Whether terms were added because the run failed without them."""
    names: tuple[str, ...]


def _mismatch_text(mismatch: Mismatch, names: tuple[str, ...]) -> str:
    quantity, variables, where, measured, simulated = mismatch
    name = " and ".join(names[k] for k in variables)
    if quantity is Quantity.SHARE_BELOW:
        return (
            f"in its stationary distribution, {name} is under {where:.4g} for "
            f"{in_per_cent(simulated)} of the time and not {in_per_cent(measured)}"
        )
    if quantity is Quantity.VARIANCE:
        return f"the variance of {name} is {simulated / measured:.3g} times the data's"
    if quantity is Quantity.CORRELATION:
        return f"the correlation of {name} is {simulated:.2f} and not {measured:.2f}"
    if quantity is Quantity.MEMORY:
        return (
            f"the changes of {name} depend on its last {where:,.0f} steps in another way, so a "
            "variable may be hidden"
        )
    lag = "one step" if where == 1 else f"{where:,.0f} steps"
    return (
        f"its autocorrelation is off, as over {lag} the squared change of {name} is "
        f"{simulated / measured:.3g} times the data's"
    )


def _forward_doubts(findings: FitFindings) -> list[str]:
    forward = findings.forward
    texts = [_mismatch_text(mismatch, findings.names) for mismatch in forward.mismatches]
    if forward.changes:
        texts.append("they change along the record, so try its parts one by one")
    if forward.runs_away:
        texts.append("it leaves the data's range, where its drift leads further out")
    return [f"Run forwards, it is unlike the data: {'; '.join(texts)}."] if texts else []


def _memory_doubts(symptoms: Symptoms) -> list[str]:
    texts = []
    if (symptoms.memory < 0).any():
        if symptoms.noise_testable:
            texts.append(
                "Each step partly undoes the last, and white noise on a finely sampled process "
                "could not be shown to explain it. Noise may be correlated, or a variable hidden."
            )
        else:
            texts.append(
                "There seems to be measurement noise. To remove it, give the data, or five lags."
            )
    if (symptoms.memory > 0).any():
        texts.append(
            "Each step partly goes on with the last, so at this step the data are not a "
            "diffusion. They may be smoothed, or a variable hidden. Try every n-th row."
        )
    return texts


def doubts(findings: FitFindings) -> list[str]:
    """Write a note for each check that failed. An equation is trusted if there is none."""
    method = findings.treatment.method
    texts = []
    if kurtosis := findings.symptoms.kurtosis:
        texts.append(
            f"The steps have heavy tails (excess kurtosis {kurtosis:.2g}), so they are not those "
            "of a diffusion. Look for outliers, or try analysis.jumps."
        )
    if method is Method.SINGLE_STEPS:
        texts += _memory_doubts(findings.symptoms)
    if findings.too_coarse:
        texts.append("The sampling is too coarse: most of a displacement is gone within a step.")
    elif findings.misfit > _LARGEST_MISFIT:
        remedies = "a higher degree, or functions of your own"
        if method is Method.EXACT_STEP:
            remedies += ", or sample more finely"
        texts.append(
            f"The terms leave {in_per_cent(findings.misfit)} of the drift or diffusion "
            f"unexplained. Try {remedies}."
        )
    if findings.vagueness > _LARGEST_VAGUENESS:
        texts.append(
            "The record is too short to show the terms of the drift: sampling noise moves it by "
            f"{in_per_cent(min(findings.vagueness, 9.99))}. The diffusion is far better known."
        )
    elif findings.margin < _LEAST_MARGIN:
        texts.append("Other terms fit nearly as well, so the functions are surer than their form.")
    return texts + _forward_doubts(findings)


def _method_remark(treatment: Treatment) -> str:
    if treatment.method is Method.WITHOUT_NOISE:
        sizes = ", ".join(f"{x:.3g}" for x in np.sqrt(treatment.noise))
        lags = f"1 to {treatment.last_lag}"
        return f"White measurement noise of sd {sizes} was removed, over lags {lags}."
    if treatment.method is Method.SINGLE_STEPS:
        return "These terms describe single steps, by the trapezoid rule."
    return f"The sampling step was corrected for by {_CORRECTIONS[treatment.method]}."


def remarks(findings: FitFindings) -> list[str]:
    """Write the notes that cast no doubt: what was done, and what the data leave open."""
    texts = []
    if not findings.symptoms.memory_tested:
        texts.append("Without a second lag, measurement noise could not be looked for.")
    if share := findings.treatment.too_fast:
        texts.append(
            f"Where the drift is too fast for the step, {100 * share:.2g} % of the pairs were "
            "left out."
        )
    texts.append(_method_remark(findings.treatment))
    if not findings.has_drift:
        texts.append("No drift stands out from the noise. A longer record may show one.")
    if findings.needed_terms:
        texts.append("Some terms are weak, and are kept because a run fails without them.")
    return texts
