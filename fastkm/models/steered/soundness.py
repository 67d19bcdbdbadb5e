"""Whether a fitted chain's runs have the record's mean, spread and memory."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.diagnostics import Severity, warn
from fastkm.base.errors import InputError
from fastkm.models.steered.survey import Survey

_MEAN = 0.02
"""Of the variable's mean, or of its standard deviation if that is larger."""
_SPREAD = 0.1
"""Of the variable's standard deviation."""
_MEMORY = 0.15
"""Of an autocorrelation."""
_BY_CHANCE = 3
"""A record's spread and memory may also be off by this many of their standard deviations among
synthetic records. Its mean may not, as that was fitted."""
_GRAVE = 3
"""A fit that is off by so many tolerances is of no use."""
_LIKELY_CAUSES = (
    "A steered chain cannot follow a trend, a state that lasts for much of the record, a cycle "
    "other than days and years, or steps that are lost in its bins."
)


class UnsoundFitError(InputError):
    """The runs of a fitted chain are far from its data."""


class Flaw(NamedTuple):
    size: float
    """In tolerances, so over 1."""
    text: str


def _flaws(
    what: Sequence[str], measured: Array, synthetic: Array, tolerances: Array
) -> Iterator[Flaw]:
    runs = synthetic.mean(axis=0)
    for name, own, of_runs, tolerance in zip(what, measured, runs, tolerances, strict=True):
        if abs(of_runs - own) > tolerance:
            text = f"{name} is {of_runs:.3g} in its runs, and {own:.3g} in the data"
            yield Flaw(abs(of_runs - own) / tolerance, text)


def flaws_of(
    record: Survey, runs: Survey, names: Sequence[str], lags: Sequence[int], leeway: float
) -> list[Flaw]:
    """The gravest first. The means may be off by a further share, the `leeway`."""
    (means,), (spreads,), _, (memory,) = record
    rounding = 1e-9 * np.abs(means) + np.finfo(float).tiny  # all that a constant may be off by
    found = [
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
            np.maximum(_SPREAD * spreads, _BY_CHANCE * runs.spreads.std(axis=0)) + rounding,
        ),
        *_flaws(
            [f"the autocorrelation after {lag:,} steps" for lag in lags],
            memory,
            runs.memory,
            np.maximum(_MEMORY, _BY_CHANCE * runs.memory.std(axis=0)),
        ),
    ]
    return sorted(found, reverse=True)


def announced(flaws: list[Flaw], chain: str) -> list[str]:
    """The note of a chain's flaws, if it has any. It is a warning too, or if grave, an error."""
    if not flaws:
        return []
    note = f"{chain} is unlike the data: {'; '.join(flaw.text for flaw in flaws)}."
    if flaws[0].size > _GRAVE:
        raise UnsoundFitError(f"{note} {_LIKELY_CAUSES}")
    warn("steered-unlike-data", f"{note} {_LIKELY_CAUSES}", Severity.MAJOR)
    return [note]
