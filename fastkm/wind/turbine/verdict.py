"""The verdict of a study's checks on how well its chain can stand in for the data."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm import analysis
from fastkm.moments.coefficients import Coefficients
from fastkm.wind.conventions import SPEED
from fastkm.wind.turbine.model_checks import CheckKind
from fastkm.wind.turbine.study import Study

_MOST_MISPLACED = 0.1
"""The most probability of speed or power that may be misplaced. `fit` warns from the same share."""
_MOST_MEMORY_GAP = 0.1
"""The largest difference between the autocorrelations of chain and data, at any lag."""
_MOST_MEAN_MEMORY_LOSS = 0.05
"""The most by which the chain's autocorrelation may lie below the data's, averaged over lags."""
_MOST_CYCLE_GAP = 0.15
"""The largest difference between their daily cycles, in standard deviations of the speed."""
_LONG_SPELLS = 0.01
"""The share of the spells that count as long."""
_SHORTEST_LONG_LULLS = 0.8
"""The length of the chain's long lulls, as a share of the data's."""
_LEAST_COVERAGE = 0.8
"""The share of held-out states that the rest of the record must have seen."""
_FEWEST_ROWS = 4000
"""The fewest rows of an adequate record: about four weeks of ten-minute means."""
_MARKOV_LEVEL = 0.05
"""The p-value up to which a variable counts as having memory."""


class Fault(Enum):
    """The reasons why a chain with the right distributions can be wrong over long spells."""

    MEMORY = auto()
    DAILY_CYCLE = auto()
    SHORT_LULLS = auto()
    THIN_RECORD = auto()


@dataclass(frozen=True)
class Verdict:
    misplaced: float
    """The share of probability that the chain misplaces, of speed or power, whichever is more."""
    faults: list[Fault]

    @property
    def wrong_distributions(self) -> bool:
        return self.misplaced > _MOST_MISPLACED


def _long_spell(steps: Array, survival: Array) -> float:
    first_rare = int(np.sum(survival > _LONG_SPELLS))
    return float(steps[min(first_rare, survival.size - 1)])


def long_spells(check: analysis.Persistence) -> tuple[float, float]:
    """Return the length in steps that 1 % of the spells exceed, in the data and in the chain."""
    survival = check.survival
    return _long_spell(survival.x, survival.data), _long_spell(survival.x, survival.chain)


def ends_lulls_too_soon(lulls: analysis.Persistence) -> bool:
    in_data, in_chain = long_spells(lulls)
    return in_chain < _SHORTEST_LONG_LULLS * in_data


def forgets_too_soon(autocorrelation: analysis.Comparison) -> bool:
    return bool(np.nanmean(autocorrelation.data - autocorrelation.chain) > _MOST_MEAN_MEMORY_LOSS)


def has_memory(test: analysis.ChapmanKolmogorov) -> bool:
    return test.p_value <= _MARKOV_LEVEL


def daily_swing(cycle: analysis.Comparison) -> float:
    """Return the range of the data's mean over the times of day."""
    return np.nanmax(cycle.data) - np.nanmin(cycle.data)


def remaining_diffusion(by_lag: Coefficients) -> float:
    """The mean diffusion at the longest lag, as a share of that at the shortest."""
    first, *_, last = analysis.diffusion_by_lag(by_lag)[:, 0]
    return last / first if first else np.nan


def median_transition_error(study: Study, errors: analysis.TransitionErrors) -> float:
    """Return the median relative standard error of the transition probabilities."""
    return float(np.median(errors.sigma.data / study.chain.matrix.data))


def _faults(study: Study) -> list[Fault]:
    faults = []
    memory = study.checks.get(CheckKind.AUTOCORRELATION.key("speed"))
    if memory and memory.distance > _MOST_MEMORY_GAP:
        faults.append(Fault.MEMORY)
    cycle = study.checks.get(CheckKind.DAILY_CYCLE.key("speed"))
    if cycle and cycle.distance > _MOST_CYCLE_GAP * np.nanstd(study.series.values[:, SPEED]):
        faults.append(Fault.DAILY_CYCLE)
    lulls = study.checks.get(CheckKind.LULLS.key("speed"))
    if lulls and ends_lulls_too_soon(lulls):
        faults.append(Fault.SHORT_LULLS)
    coverage = study.checks.get(CheckKind.COVERAGE.key())
    if len(study.series) < _FEWEST_ROWS or (coverage and coverage.states < _LEAST_COVERAGE):
        faults.append(Fault.THIN_RECORD)
    return faults


def judge(study: Study) -> Verdict:
    """Judge the chain against its data, by its distributions and its memory."""
    densities = [study.checks[CheckKind.DENSITY.key(role)] for role in ("speed", "power")]
    return Verdict(max(density.distance for density in densities), _faults(study))
