"""The stages of a risk assessment: the fit, its checks, and the long run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastkm.base.alike import Alike
from fastkm.base.diagnostics import announce
from fastkm.base.errors import InputError, ResourceError
from fastkm.data.series import Series
from fastkm.models.steered.fit import fit_coupled, fit_steered
from fastkm.models.steered.model import CoupledChains, SteeredAccount, SteeredChain
from fastkm.wind.conventions import POWER, energy_scale
from fastkm.wind.risk import doubts
from fastkm.wind.risk.history import History, mean_turbine
from fastkm.wind.risk.long_term import LongTerm, check_match, long_term_of
from fastkm.wind.risk.outlook import Outlook, Subject, Thresholds
from fastkm.wind.risk.record import Outage, operation_of, outages_of, rated_power_of, without_stops
from fastkm.wind.risk.result import Risk
from fastkm.wind.risk.shifts import Shift
from fastkm.wind.risk.simulations import RecordComparison, Simulations

RECORDS = 100
"""The synthetic records among which the measured one is placed."""
_FEWEST_TURBINE_YEARS = 200
"""The fewest years simulated for each turbine: enough for twenty ten-year lulls."""
_OWN_CHAIN = "its own chain"
_SUM = "the sum of its turbines"
_ANNUAL = "annual energy, the range of each month, and storage"


class _CheckedOutlook(NamedTuple):
    outlook: Outlook
    doubt: str
    """The reason why the outlook has no annual figures, or an empty string."""


def _power_column(turbine: int) -> int:
    """Return a turbine's power column in a coupled run, whose columns alternate speed and power."""
    return 2 * turbine + POWER


@dataclass(frozen=True)
class Assessment:
    """The stages of one risk assessment, each computed when it is first needed."""

    park: dict[str, Series]
    """A single turbine is a park of one."""
    reference: Series | None
    settings: dict[str, Any]
    thresholds: Thresholds
    backend: str
    threads: int | None
    progress: bool
    status: Callable[[str], object]
    shift: Shift | None
    """The step or trend because of which `park` holds only the later part of the record."""
    with_turbines: bool = True
    """Whether a park's turbines get chains of their own, beside that of their mean."""

    @property
    def _is_coupled(self) -> bool:
        return self.with_turbines and len(self.park) > 1

    @cached_property
    def _ratings_and_outages(self) -> tuple[list[float], list[Outage]]:
        """Both need each turbine's rows to be classified, which is done once."""
        ratings, outages = [], []
        by_code = Alike()
        for name, series in self.park.items():
            operation = operation_of(series)
            outages += outages_of(name, series, operation)
            with by_code.catching(name):
                ratings.append(self.settings["rated_power"] or rated_power_of(series, operation))
        announce(by_code.diagnostics())
        return ratings, outages

    @property
    def _ratings(self) -> list[float]:
        return self._ratings_and_outages[0]

    @cached_property
    def _mean(self) -> Series:
        """The record of the mean turbine."""
        return mean_turbine(self.park)

    @cached_property
    def _annual_spread(self) -> float:
        return History(self._mean, self.settings["annual_spread"]).spread()

    @cached_property
    def _total(self) -> Series:
        """The mean speed, and the power of all turbines."""
        return self._mean.replace(values=self._mean.values * [1, len(self.park)])

    @cached_property
    def _model(self) -> SteeredChain | CoupledChains:
        bins = self.settings["bins"]
        options = {
            "seed": self.settings["seed"],
            "annual_spread": self._annual_spread,
            "covariate": self.reference,
            "threads": self.threads,
            "progress": self.progress,
        }
        model: SteeredChain | CoupledChains
        if self._is_coupled:
            self.status(f"Fitting {len(self.park)} coupled chains")
            model = fit_coupled(self.park, bins, **options)
        else:
            self.status("Fitting the steered chain")
            model = fit_steered(self._mean, bins, **options)
        if model.covariate:
            check_match(model.covariate)
        return model

    @property
    def _chain(self) -> SteeredChain:
        """The steered chain of the mean turbine."""
        return self._model.driver if isinstance(self._model, CoupledChains) else self._model

    @cached_property
    def _simulations(self) -> Simulations:
        return Simulations(
            series=self._total,
            thresholds=self.thresholds,
            records=RECORDS,
            seed=self.settings["seed"],
            backend=self.backend,
            threads=self.threads,
            progress=self.progress,
        )

    @cached_property
    def _compared(self) -> tuple[dict[str, RecordComparison], dict[str, RecordComparison]]:
        """The realism checks, by method of simulating the total and by turbine."""
        count = len(self.park)
        own_chain = Subject([POWER], count, self._total.values[:, POWER], sum(self._ratings))
        chain = self._chain
        self.status(f"Comparing the record with {RECORDS} synthetic ones")
        methods = {_OWN_CHAIN: self._simulations.compared(chain, [own_chain])[0]}
        if not self._is_coupled:
            return methods, {}
        turbines = [
            Subject([_power_column(turbine)], 1, series.values[:, POWER], self._ratings[turbine])
            for turbine, series in enumerate(self.park.values())
        ]
        their_sum = replace(own_chain, columns=[one.columns[0] for one in turbines], factor=1)
        methods[_SUM], *by_turbine = self._simulations.compared(self._model, [their_sum, *turbines])
        return methods, dict(zip(self.park, by_turbine, strict=True))

    @property
    def _best_method(self) -> str:
        methods, _ = self._compared
        return max(methods, key=lambda name: methods[name].passed)

    @property
    def _best_fit(self) -> tuple[SteeredChain | CoupledChains, RecordComparison]:
        methods, _ = self._compared
        return self._model if self._best_method == _SUM else self._chain, methods[self._best_method]

    def _doubt_of(self, account: SteeredAccount, comparison: RecordComparison) -> str:
        doubt = doubts.of_model(account, comparison.checks)
        # With a reference the synthetic records are of other years, whose mean is meant to differ.
        return doubt or ("" if self.reference is not None else doubts.of_mean(comparison.checks[0]))

    def _checked(self, outlook: Outlook, record: Series, doubt: str) -> _CheckedOutlook:
        """Add the record's sampling error to an outlook, or drop the figures that are in doubt."""
        if not doubt and self.reference is None:
            doubt = doubts.of_years(record, outlook)
        if doubts.of_rare_figures(record):
            usual = {period: hours for period, hours in outlook.lulls.items() if period <= 1}
            outlook = replace(outlook, months=None, lulls=usual)
        if doubt:
            return _CheckedOutlook(replace(outlook, months=None, annual=None, storage={}), doubt)
        error = self._chain.climate.errors[POWER] / np.nanmean(self._mean.values[:, POWER])
        has_trend = self.shift is not None and self.shift.kind == "trend"
        return _CheckedOutlook(replace(outlook, record_error=float(error), has_trend=has_trend), "")

    @cached_property
    def _outlook(self) -> _CheckedOutlook:
        model, comparison = self._best_fit
        doubt = doubts.of_record(self._total)
        doubt = doubt or self._doubt_of(self._chain.account, comparison)
        years = self.settings["years"]
        self.status(f"Simulating {years:,} years")
        (outlook,) = self._simulations.outlooks(model, [comparison], years, annual=not doubt)
        return self._checked(outlook, self._total, doubt)

    def _turbine_outlooks(self) -> dict[str, _CheckedOutlook]:
        """Simulate each turbine's outlook, and check it by the same rules as the total."""
        model = self._model
        if not isinstance(model, CoupledChains):
            return {}
        _, comparisons = self._compared
        years = self.settings["years"]
        # Together they then cost about half as much as the total did.
        years_each = min(years, max(years // (2 * len(comparisons)), _FEWEST_TURBINE_YEARS))
        park_doubt = self._outlook.doubt
        outlooks = self._simulations.outlooks(
            model, [*comparisons.values()], years_each, not park_doubt
        )
        checked = {}
        for (name, record), outlook in zip(self.park.items(), outlooks, strict=True):
            doubt = park_doubt or doubts.of_record(record)
            doubt = doubt or self._doubt_of(model.accounts[name], comparisons[name])
            checked[name] = self._checked(outlook, record, doubt)
        return checked

    def _variant(self, **changes: Any) -> "Assessment":
        """Return a silent assessment of the total alone with these changes, for comparison."""
        return replace(self, status=lambda _: None, with_turbines=False, **changes)

    def _long_term(self) -> LongTerm | None:
        covariate = self._model.covariate
        if self.reference is None or covariate is None:
            return None
        self.status("Fitting the record alone, to compare")
        before = self._variant(reference=None)._outlook.outlook.energy().get("p50", np.nan)
        return long_term_of(self._mean, self.reference, covariate, before)

    def _without_stops(self, left_out: dict[str, str]) -> Outlook | None:
        self.status("Fitting the record without its stops, to compare")
        park = {name: without_stops(series) for name, series in self.park.items()}
        try:
            outlook, doubt = self._variant(park=park)._outlook
        except ResourceError:
            raise
        except InputError as error:
            left_out["the figures without stops"] = str(error)
            return None
        if doubt:
            left_out["annual figures without stops"] = doubt
        return outlook

    def _left_out(self, turbines: dict[str, _CheckedOutlook]) -> dict[str, str]:
        outlook, doubt = self._outlook
        if doubt:
            left_out = {_ANNUAL: doubt}
        else:
            left_out = {
                f"annual figures of {name}": checked.doubt for name, checked in turbines.items()
            }
        if outlook.has_trend:
            left_out["averages over several years"] = "No one can tell how far the trend goes on."
        if why := doubts.of_rare_figures(self._total):
            left_out["the ranges of months and the rare lulls"] = why
        elif rare := set(self.thresholds.return_periods) - set(outlook.lulls):
            why = f"{outlook.years:,} simulated years are too few."
            left_out[f"lulls of once in {min(rare):g} years or more"] = why
        return {what: why for what, why in left_out.items() if why}

    def result(self) -> Risk:
        outlook, doubt = self._outlook
        model, comparison = self._best_fit
        methods, by_turbine = self._compared
        turbines = self._turbine_outlooks()
        left_out = self._left_out(turbines)
        _, outages = self._ratings_and_outages
        (example,) = next(self._simulations.powers(model, [comparison.subject]))
        passed = {name: compared.passed for name, compared in (methods | by_turbine).items()}
        accounts = {name: series.account for name, series in self.park.items()}
        return Risk(
            series=self._total,
            model=self._model,
            outlook=outlook,
            measured=self._simulations.of_record(comparison.subject, annual=not doubt),
            turbines={name: checked.outlook for name, checked in turbines.items()},
            checks=comparison.checks,
            total_from=self._best_method if self._is_coupled else "",
            passed=passed if self._is_coupled else {},
            example=self._total.select(POWER).replace(values=example),
            long_term=self._long_term(),
            annual_spread=self._annual_spread,
            shift=self.shift,
            energy_unit=energy_scale(self._total)[1],
            outages=tuple(outages),
            without_stops=self._without_stops(left_out) if outages else None,
            left_out=left_out,
            accounts=accounts,
            diagnostics=(),
            settings=self.settings,
        )
