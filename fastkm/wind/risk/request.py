"""The entry point `wind.risk`, which checks its arguments and prepares the records."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastkm.base import checks
from fastkm.base.alike import Alike
from fastkm.base.diagnostics import Diagnostic, Severity, announce, collected, warn
from fastkm.base.errors import InputError, naming
from fastkm.base.keywords import naming_keywords
from fastkm.data.ranges import Ranges
from fastkm.data.series import Series
from fastkm.data.timegrid import on_one_grid
from fastkm.data.to_frames import is_labelled
from fastkm.engine import backends
from fastkm.models.steered.fit import checked_annual_spread
from fastkm.models.steered.soundness import UnsoundFitError
from fastkm.wind.inputs import from_own_frame, is_readable
from fastkm.wind.park import turbine_or_park
from fastkm.wind.risk.assessment import Assessment
from fastkm.wind.risk.history import History, mean_turbine
from fastkm.wind.risk.long_term import overlapping
from fastkm.wind.risk.outlook import Thresholds
from fastkm.wind.risk.realism import HOUR, steps_in
from fastkm.wind.risk.record import prepared, warn_of_silent_ends
from fastkm.wind.risk.reference import reference_speed
from fastkm.wind.risk.result import Risk
from fastkm.wind.risk.shifts import SHIFT, Shift

ANNUAL_SPREAD = 0.045
"""An assumption: annual mean speeds have standard deviations of 3 to 6 % in most of the world."""
_FEWEST_YEARS = 20
_MOST_YEARS = 200_000
_MOST_THRESHOLDS = 20


def _given_park(data: Any) -> Mapping[Any, Any]:
    """Return the data by turbine name. A single turbine is a park of one, with an empty name."""
    data = turbine_or_park(data, None, {}) if is_readable(data) else data
    if not isinstance(data, Mapping) or is_labelled(data):
        return {"": from_own_frame(data)}
    checks.whole(len(data), "The number of turbines", 1)
    return {
        name: turbine_or_park(source, None, {}) if is_readable(source) else from_own_frame(source)
        for name, source in data.items()
    }


def _park_of(
    given: Mapping[Any, Any], ranges: Ranges | None, leave_out_stops: bool
) -> dict[str, Series]:
    park = {}
    by_code = Alike()
    for name, series in given.items():
        with naming(name), by_code.catching(str(name)):
            park[str(name)] = prepared(series, ranges, leave_out_stops)
    announce(by_code.diagnostics())
    return on_one_grid(park)


def _diagnostics_of_reading(given: Mapping[Any, Any]) -> list[Diagnostic]:
    by_code = Alike()
    for name, series in given.items():
        if isinstance(series, Series):
            by_code.add(str(name), series.account.diagnostics)
    return by_code.diagnostics()


def _later_part(park: Mapping[str, Series], shift: Shift) -> dict[str, Series]:
    first, _ = shift.used
    warn(
        SHIFT,
        f"The energy {shift}, which the weather does not explain. The figures rest on the record "
        f"from {first} on.",
        Severity.MAJOR,
    )
    later = {name: series.between(first, None) for name, series in park.items()}
    # A turbine that was taken down before then is no part of the years to come.
    return {name: x for name, x in later.items() if np.isfinite(x.values).all(axis=1).any()}


def _steady_part(
    reference: Series, park: Mapping[str, Series], assumed: float
) -> tuple[Series, Shift | None]:
    record = mean_turbine(park)
    shift = None if record.start is None else History(record, assumed).shift_of_reference(reference)
    if shift is None:
        return reference, None
    warn(
        SHIFT,
        f"The wind speed of the long-term record {shift}, which is more than climates do. "
        f"Only its part from {' to '.join(shift.used)} is used.",
        Severity.MAJOR,
    )
    return reference.between(*shift.used), shift


def _several(values: Any, name: str, check: Callable[[Any, str], float]) -> tuple[float, ...]:
    given = [values] if np.ndim(values) == 0 else list(values)
    checks.whole(len(given), f"The number of {name}", 1, _MOST_THRESHOLDS)
    return tuple(sorted({check(value, name) for value in given}))


@naming_keywords
def risk(
    data: Any,
    *,
    years: int = 10_000,
    lull: float = 0.1,
    firm: Sequence[float] = (0.5, 0.8),
    ramp_hours: Sequence[float] = (1 / 6, 1, 4),
    return_periods: Sequence[float] = (1, 10),
    bins: Sequence[int] = (60, 80),
    ranges: Ranges | None = None,
    leave_out_stops: bool = False,
    rated_power: float | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
    status: Callable[[str], object] = lambda _: None,
    long_term: Any = None,
    annual_spread: float = ANNUAL_SPREAD,
    backend: str = "auto",
    long_term_speed: str | int | None = None,
) -> Risk:
    """Estimate annual energy, lulls, ramps and storage from many years of a steered chain.

    The chain is fitted to a turbine or a park. Without `long_term`, the years vary about the
    record's own mean. If the record or the reference has a step or a trend, only its steady part is
    used: see `Risk.shift` and `LongTerm.shift`.

    Parameters
    ----------
    data : Series, DataFrame or path, or a dict of them by turbine
        The record, as from `read_turbine` or `read_park`. A series of the power alone will do.
    years : int
        The number of years to simulate. Each turbine of a park gets a share, and 200 at least.
    lull : float
        A lull is a spell under this share of the rated power.
    firm : list of float
        The shares of the mean power that a store is to guarantee.
    ramp_hours : list of float
        The times over which changes are taken. Each is rounded to whole steps.
    return_periods : list of float
        The return periods of the lulls to report, in years.
    bins : list of int
        The numbers of bins of speed and of power.
    ranges : dict, optional
        Limits of "speed" or "power", beyond which values count as missing.
    leave_out_stops : bool
        Whether stopped and curtailed rows become gaps. By default, they are simulated too.
    rated_power : float, optional
        The rated power of one turbine. By default, the level of its power curve's plateau.
    seed : int
        The seed of the random numbers.
    threads : int, optional
        The number of threads. By default, one for each usable core.
    progress : bool
        Whether to show a bar, on a terminal or in a notebook.
    status : callable
        A function that is called with a description of each stage as it begins.
    long_term : Series or path, optional
        Many years of wind that include the record's, such as a reanalysis, for a
        measure-correlate-predict correction. A Series gives its first variable; a file gives the
        highest speed, or u and v. Its years steer the simulated ones in turn.
    annual_spread : float
        The assumed standard deviation of the annual mean speed, as a share of its mean. It weighs
        as much as four measured years.
    backend : {"auto", "cpu", "gpu"}
        Where the years are simulated and reduced. The fit and its checks run on the CPU.
    long_term_speed : str or int, optional
        The column of `long_term` that holds its speed.

    Returns
    -------
    Risk
    """
    backends.choose(backend, threads)  # refuse a bad backend before the slow fit
    if long_term is None and long_term_speed is not None:
        raise InputError("long_term_speed names a column of long_term (--long-term), so give that.")
    given = _given_park(data)
    with collected(_diagnostics_of_reading(given)) as record_diagnostics:
        park = _park_of(given, ranges, leave_out_stops)
    dt = next(iter(park.values())).dt
    ramp_steps = [steps_in(h, dt) for h in _several(ramp_hours, "ramp_hours", checks.positive)]
    thresholds = Thresholds(
        lull=checks.fraction(lull, "lull"),
        firm=_several(firm, "firm", checks.fraction),
        ramp_hours=tuple(steps * dt / HOUR for steps in dict.fromkeys(ramp_steps)),
        return_periods=_several(return_periods, "return_periods", checks.positive),
    )
    settings = {
        "years": checks.whole(years, "years", _FEWEST_YEARS, _MOST_YEARS),
        **vars(thresholds),
        "bins": [checks.whole(count, "The number of bins", 1) for count in bins],
        "ranges": {str(name): list(ends) for name, ends in (ranges or {}).items()},
        "leave_out_stops": bool(leave_out_stops),
        "rated_power": None if rated_power is None else checks.positive(rated_power, "rated_power"),
        "seed": checks.whole(seed, "seed", 0),
        "annual_spread": checked_annual_spread(annual_spread),
    }
    with collected(record_diagnostics) as noted:
        shift = History(mean_turbine(park), settings["annual_spread"]).shift()
        if shift:
            park = _later_part(park, shift)
        warn_of_silent_ends(park)
        reference = None if long_term is None else reference_speed(long_term, long_term_speed)
        shift_of_reference = None
        if reference is not None:
            reference, shift_of_reference = _steady_part(reference, park, settings["annual_spread"])
            with naming("Without its step or trend" if shift_of_reference else ""):
                park = overlapping(park, reference)
        assessment = Assessment(
            park, reference, settings, thresholds, backend, threads, progress, status, shift
        )
        try:
            result = assessment.result()
        except UnsoundFitError as error:
            if len(park) == 1:
                raise
            result = replace(assessment, with_turbines=False).result()
            result.left_out["the figures of each turbine"] = str(error)
    corrected = result.long_term and replace(result.long_term, shift=shift_of_reference)
    return replace(result, long_term=corrected, diagnostics=tuple(noted))
