"""Warnings for a record that leaves open which power at equal wind is the normal one."""

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.diagnostics import in_per_cent, warn
from fastkm.data.series import Series
from fastkm.wind import rated
from fastkm.wind.conventions import POWER
from fastkm.wind.curves import PowerCurve
from fastkm.wind.operation.classes import Operation
from fastkm.wind.stretches import stretches_of

CODE = "new-level"
NEVER_FREE = "never-free"
UNDER_RATING = "under-rating"
NOTABLE_LOSS = 0.005
"""The share of the energy from which a loss that is in doubt is named."""
_NEW_LEVEL = 0.8
"""The share of the resolution from which a step that counts as no loss is worth a warning."""
_SAME_LEVEL = 0.5
"""The share of the largest offset that other rows need, to be named with it."""
_MOST_BELOW = 2 / 3
"""With more underperforming rows for each normal one, it is unsure which are the normal ones."""
_END = 0.1
"""The share of a record that counts as its start, or as its end."""


def _date(series: Series, row: int) -> str:
    if series.start is None:
        return f"row {row:,}"
    return str(series.times_at([row])[0].astype("datetime64[D]"))


def _when(series: Series, rows: Array) -> str:
    stretches = stretches_of(rows)
    first, last = _date(series, stretches[0, 0]), _date(series, stretches[-1, 1] - 1)
    return f"{'From' if len(stretches) == 1 else 'At times from'} {first} to {last}"


def _warn_of_a_fall(series: Series, level: Array) -> None:
    rows = np.log(level) < _SAME_LEVEL * np.log(level.min())
    power = series.values[:, POWER]
    further = np.nansum(power * (1 / level.clip(max=1) - 1)) / np.nansum(power)
    if further < NOTABLE_LOSS:
        return
    warn(
        CODE,
        f"{_when(series, rows)}, the power at equal wind is {in_per_cent(1 - level[rows].mean())} "
        "lower than usual. That is not counted as a loss, since an anemometer that reads too high "
        "does the same. If the cause was in the turbine, such as ice, a yaw error or a quiet "
        f"mode, about {in_per_cent(further, 1)} more of the energy was lost.",
    )


def _warn_of_a_rise(series: Series, level: Array) -> None:
    rows = np.log(level) > _SAME_LEVEL * np.log(level.max())
    warn(
        CODE,
        f"{_when(series, rows)}, the power at equal wind is {in_per_cent(level[rows].mean() - 1)} "
        "higher than usual, as after an upgrade or with an anemometer that reads too low. If that "
        "was normal operation instead, the rest of the record has a loss that is not counted.",
    )


def _warn_of_extensions(series: Series, operation: Operation) -> None:
    dates = ", ".join(_date(series, row) for row in operation.extensions)
    first, last = (_date(series, row) for row in np.flatnonzero(operation.unrestricted)[[0, -1]])
    warn(
        CODE,
        f"The power rises for good at {dates}, as when a farm gains turbines. Losses are found "
        "before and after separately, so an earlier derating or outage that ended there is not "
        f"counted. Curves, ratings and the performance describe only {first} to {last}.",
    )


def _mostly_underperforms(operation: Operation) -> bool:
    if operation.hidden_loss.any():
        return False  # a large farm lacks some turbine most of the time
    excess = operation.underperforming - _MOST_BELOW * operation.normal
    end = int(_END * excess.size) + 1
    return max(excess.sum(), excess[:end].sum(), excess[-end:].sum()) > 0


def warn_of_new_levels(series: Series, operation: Operation) -> None:
    notable = 1 + _NEW_LEVEL * operation.resolution
    if operation.extensions:
        _warn_of_extensions(series, operation)
    uncounted = np.where(operation.normal, operation.level, 1)
    if uncounted.min() < 1 / notable:
        _warn_of_a_fall(series, uncounted)
    if operation.level.max() > notable:
        _warn_of_a_rise(series, operation.level)
    if operation.is_never_free:
        warn(
            NEVER_FREE,
            "In strong wind the power is mostly held down, even on the best days, as by a set "
            "point that moves. The loss is measured from the highest powers, and may be larger.",
        )
    elif _mostly_underperforms(operation):
        warn(
            CODE,
            "Much of the record, or of its start or its end, counts as underperforming. That loss "
            "is too high if the step came from a new sensor or another number of turbines.",
        )


def warn_if_under_rating(iec: PowerCurve, rated_power: float) -> None:
    share = iec.power.max() / rated_power
    if share < rated.RATED_SHARE and rated.levels_off(iec):
        warn(
            UNDER_RATING,
            f"The power levels off at {in_per_cent(share)} of the given rated power, as under a "
            "limit that is never lifted. What that costs is not counted.",
        )
