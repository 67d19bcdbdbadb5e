"""A check that a fitted chain's runs have the record's mean, spread and autocorrelation."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.diagnostics import Severity, warn
from fastkm.base.errors import InputError
from fastkm.models.steered.survey import Survey

_MEAN = 0.02
"""The tolerance on a mean, relative to the larger of the mean and the standard deviation."""
_SPREAD = 0.1
"""The relative tolerance on a standard deviation."""
_MEMORY = 0.15
"""The absolute tolerance on an autocorrelation."""
_ALLOWED_SIGMAS = 3
"""The tolerance on a spread or an autocorrelation, in standard deviations between records.

It applies where it is the wider one. The mean has no such allowance, because it was fitted.
"""
_GRAVE = 3
"""The error, in tolerances, beyond which a fit is refused."""
_LIKELY_CAUSES = (
    "A steered chain cannot follow a trend, a state that lasts for much of the record, a cycle "
    "other than days and years, or steps that are lost in its bins."
)


class UnsoundFitError(InputError):
    """The runs of a fitted chain are far from its data."""


class Flaw(NamedTuple):
    size: float
    """The error in units of its tolerance, which is over 1."""
    text: str


def _flaws(
    what: Sequence[str], measured: Array, synthetic: Array, tolerances: Array
) -> Iterator[Flaw]:
    runs = synthetic.mean(axis=0)
    for name, of_data, of_runs, tolerance in zip(what, measured, runs, tolerances, strict=True):
        if abs(of_runs - of_data) > tolerance:
            text = f"{name} is {of_runs:.3g} in its runs, and {of_data:.3g} in the data"
            yield Flaw(abs(of_runs - of_data) / tolerance, text)


def flaws_of(
    record: Survey, runs: Survey, names: Sequence[str], lags: Sequence[int], leeway: float
) -> list[Flaw]:
    """List the statistics that miss the record's, worst first. `leeway` loosens the mean test."""
    (means,), (spreads,), _, (memory,) = record
    rounding = 1e-9 * np.abs(means) + np.finfo(float).tiny  # all that a constant may be off by
    flaws = [
        *_flaws(
            [f"the mean of {name!r}" for name in names],
            means,
            runs.means,
            (_MEAN + leeway) * np.maximum(np.abs(means), spreads) + rounding,
        ),
        *_flaws(
            [f"the standard deviation of {name!r}" for name in names],
            spreads,
            runs.spreads,
            np.maximum(_SPREAD * spreads, _ALLOWED_SIGMAS * runs.spreads.std(axis=0)) + rounding,
        ),
        *_flaws(
            [f"the autocorrelation after {lag:,} steps" for lag in lags],
            memory,
            runs.memory,
            np.maximum(_MEMORY, _ALLOWED_SIGMAS * runs.memory.std(axis=0)),
        ),
    ]
    return sorted(flaws, reverse=True)


def announced(flaws: list[Flaw], chain: str) -> list[str]:
    """Warn of a chain's flaws and return the note on them, or raise if one is grave."""
    if not flaws:
        return []
    note = f"{chain} is unlike the data: {'; '.join(flaw.text for flaw in flaws)}."
    if flaws[0].size > _GRAVE:
        raise UnsoundFitError(f"{note} {_LIKELY_CAUSES}")
    warn("steered-unlike-data", f"{note} {_LIKELY_CAUSES}", Severity.MAJOR)
    return [note]
