"""The interannual variability of a steered chain, beyond what its own weather gives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from _fastkm_kernels import steering
from _fastkm_kernels.protocol import Array, Phases
from fastkm.base import checks, storage
from fastkm.models.steered import calendar
from fastkm.models.steered import covariate as covariates
from fastkm.models.steered.calendar import DAY, YEAR
from fastkm.models.steered.covariate import Covariate

_ERA = 2**steering.ERA_BITS * YEAR
_COVARIATE = "covariate."


@dataclass(frozen=True, eq=False)
class Climate:
    """The yearly draws and the covariate of a steered chain. By default, all years are alike."""

    years: Array = field(default_factory=lambda: steering.NO_YEARS)
    """The shift that each of a year's normal draws adds, as draws x seasons."""
    errors: Array = field(default_factory=lambda: np.empty(0))
    """The standard error of each variable's long-run mean, if there are yearly draws.

    The draws sample that error anew for each year, though in truth all years share it.
    """
    covariate: Covariate | None = None
    analogues: Array | None = None
    """The times in the covariate among which a forecast's members draw. See `analogues`."""

    def as_measured(self) -> Climate:
        """Return this climate without the yearly draws, so that runs have the record's own."""
        return Climate(covariate=self.covariate)

    def with_covariate(self, covariate: Covariate) -> Climate:
        return replace(self, covariate=covariate)

    def phases(self, begin: np.datetime64 | None) -> Phases:
        return Phases(
            year=calendar.phase(begin, YEAR),
            day=calendar.phase(begin, DAY),
            era=calendar.phase(begin, _ERA),
            covariate=covariates.phase(self.covariate, begin) if self.covariate else 0,
        )

    def steering_for(self, shifts: Array, dt: float) -> steering.Steering:
        """Return the kernels' form of this climate, together with the calendar's `shifts`."""
        steps = Phases(
            year=calendar.phase_step(dt, YEAR),
            day=calendar.phase_step(dt, DAY),
            era=max(calendar.phase_step(dt, _ERA), 1),  # the kernels divide by it
            covariate=covariates.phase_step(self.covariate, dt) if self.covariate else 0,
        )
        of_covariate = self.covariate.shifts if self.covariate else steering.NO_COVARIATE
        return steering.Steering.by_calendar(shifts, steps, self.years, of_covariate)

    def deciding(self) -> list[Array]:
        """Return the arrays that decide a run's states, for the model's digest."""
        arrays = [self.years] if len(self.years) else []
        if covariate := self.covariate:
            arrays += [
                covariate.shifts,
                np.array([covariate.years, covariate.first.astype(np.int64)]),
            ]
        return arrays if self.analogues is None else [*arrays, self.analogues]

    def contents(self) -> tuple[storage.Header, dict[str, Array]]:
        arrays = {"years": self.years.astype(np.int32), "errors": self.errors}
        if self.covariate is None:
            return {"covariate": None}, arrays
        header, covariate_arrays = covariates.contents_of(self.covariate)
        return {"covariate": header}, arrays | storage.prefixed(_COVARIATE, covariate_arrays)

    @classmethod
    def stored(cls, header: storage.Header, arrays: Mapping[str, Array], variables: int) -> Climate:
        years = storage.stored(arrays, "years", "i", (-1, calendar.SEASONS))
        checks.whole(len(years), "its yearly draws", 0, steering.MOST_YEARLY_DRAWS)
        errors = storage.stored(arrays, "errors", "f", (variables if len(years) else 0,))
        climate = cls(years.astype(np.int32), errors)
        if header["covariate"] is None:
            return climate
        covariate_arrays = storage.under(_COVARIATE, arrays)
        return climate.with_covariate(
            covariates.stored_covariate(header["covariate"], covariate_arrays)
        )
