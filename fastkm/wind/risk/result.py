"""The result of a risk assessment."""

from dataclasses import dataclass
from typing import Any

from fastkm.base.diagnostics import Diagnosed, Diagnostic
from fastkm.data.account import Account
from fastkm.data.series import Series
from fastkm.models.steered.model import CoupledChains, SteeredChain
from fastkm.wind.conventions import POWER, assumed_power_unit
from fastkm.wind.risk.long_term import LongTerm
from fastkm.wind.risk.outlook import Outlook
from fastkm.wind.risk.realism import Check
from fastkm.wind.risk.record import Outage
from fastkm.wind.risk.shifts import Shift


@dataclass(frozen=True, eq=False, repr=False)
class Risk(Diagnosed):
    """The result of `risk`: the figures, the model behind them, and its checks.

    Attributes
    ----------
    series : Series
        The measured speed and power. A park's has the mean speed and the total power.
    model : SteeredChain or CoupledChains
    outlook : Outlook
        The simulated figures of the turbine, or of the park's total.
    measured : Outlook
        The same figures of the record itself, as far as it has them.
    turbines : dict of str to Outlook
        The figures of each turbine of a park.
    checks : list of Check
        The sixteen statistics, for the model behind `outlook`.
    total_from : str
        For a park: "its own chain" or "the sum of its turbines", whichever passes more checks.
    passed : dict of str to int
        The number of checks passed by each of those, and by each turbine.
    example : Series
        One synthetic record.
    annual_spread : float
        The relative standard deviation of annual mean speeds with which the years were simulated:
        the assumed one, weighed against the record's own years.
    shift : Shift or None
        A step or a trend in the record. `series` and all figures are then of its later part.
    energy_unit : str
    left_out : dict of str to str
        Why each figure that the data cannot support is missing.
    accounts : dict of str to Account
        What was read and dropped, for each turbine.
    diagnostics : tuple of Diagnostic
        The warnings, with their codes and severities. `warnings` has their texts.
    settings : dict
    long_term : LongTerm or None
        How the record lies among the years of the reference, if one was given.
    outages : tuple of Outage
        The stops of three days or more, if they cost a turbine 1 % of its energy.
    without_stops : Outlook or None
        If there are such outages: the figures with stopped and curtailed rows left out.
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
    annual_spread: float
    shift: Shift | None
    energy_unit: str
    left_out: dict[str, str]
    accounts: dict[str, Account]
    diagnostics: tuple[Diagnostic, ...]
    settings: dict[str, Any]
    long_term: LongTerm | None = None
    outages: tuple[Outage, ...] = ()
    without_stops: Outlook | None = None

    @property
    def assumed_power_unit(self) -> str:
        """The unit of the power, if the energies rest on one that was only inferred."""
        return assumed_power_unit(self.accounts.values(), self.series.units[POWER])

    @property
    def annual_energy(self) -> dict[str, float]:
        """P50, P75, P90 and P99 of one year, with the record's own error; empty if left out."""
        return self.outlook.energy()

    def __repr__(self) -> str:
        passed = sum(check.passed for check in self.checks)
        return f"<Risk: {self.outlook!r}, {passed} of {len(self.checks)} checks passed>"
