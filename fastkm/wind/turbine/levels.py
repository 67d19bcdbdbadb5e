"""The warning for a record that leaves open which power at equal wind is the normal one."""

import numpy as np

from fastkm.base.diagnostics import warn
from fastkm.data.series import Series
from fastkm.wind.operation.classes import Operation
from fastkm.wind.stretches import stretches_of

_NEW_LEVEL = 0.8
"""The share of the resolution from which a step that counts as no loss is worth a warning."""
_SAME_LEVEL = 0.5
"""The share of the largest offset that its neighbours need to be named with it."""
_MOST_BELOW = 2 / 3
"""With more underperforming rows for each normal one, it is unsure which are the normal ones."""
_END = 0.1
"""The share of a record that counts as its start, or as its end."""


def _when(series: Series, first: int, last: int) -> str:
    if series.start is None:
        return f"From row {first:,} to row {last:,}"
    return "From {} to {}".format(*series.times_at([first, last]).astype("datetime64[D]"))


def _mostly_underperforms(operation: Operation) -> bool:
    excess = operation.underperforming - _MOST_BELOW * operation.normal
    end = int(_END * excess.size) + 1
    return max(excess.sum(), excess[:end].sum(), excess[-end:].sum()) > 0


def warn_of_a_new_level(series: Series, operation: Operation) -> None:
    offsets = np.log(operation.level)
    furthest = abs(offsets).argmax()
    if np.expm1(abs(offsets[furthest])) > _NEW_LEVEL * operation.resolution:
        stretches = stretches_of(offsets / offsets[furthest] > _SAME_LEVEL)
        first, end = stretches[np.diff(stretches).argmax()]
        change = np.expm1(offsets[first:end].mean())
        warn(
            "new-level",
            f"{_when(series, first, end - 1)}, the power at equal wind is {abs(change):.0%} "
            f"{'higher' if change > 0 else 'lower'} than usual. That step is not counted as a "
            "loss, as another anemometer, an upgrade or another number of turbines can make it. "
            "If the cause was a derating, ice or a yaw error, the underperformance is too low.",
        )
    elif _mostly_underperforms(operation):
        warn(
            "new-level",
            "Much of the record, or of its start or its end, counts as underperforming. That loss "
            "is too high if the step came from a new meter or another number of turbines.",
        )
