"""The rows of two records that show the turbine itself, and what the others lost."""

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.diagnostics import in_per_cent, warn
from fastkm.base.errors import InputError
from fastkm.data.series import Series
from fastkm.wind.conventions import POWER, SPEED, TOP_QUANTILE
from fastkm.wind.operation.classes import classify
from fastkm.wind.operation.curtailment import WELL_BELOW
from fastkm.wind.operation.extensions import gain_over
from fastkm.wind.operation.rows import TurbineRows
from fastkm.wind.turbine.yields import Ledger, Yield

NAMES = "before", "after"
NEW_TOP = "new-top-power"
_AT_THE_TOP = 0.97
_HOURS_AT_THE_TOP = 12
"""A record must spend this long above that share of its top power, for the top to be a plateau."""


def _has_a_lower_plateau(record: TurbineRows, part: Array, top: float) -> bool:
    """Whether a `part` levels off at its `top` power, below the rest but on the same curve."""
    hours = (record.power[part] > _AT_THE_TOP * top).sum() / record.rows_per_hour
    return hours >= _HOURS_AT_THE_TOP and gain_over(record, part).is_at_the_top_alone


def normal_rows_and_yields(before: Series, after: Series) -> tuple[list[Array], list[Yield]]:
    """Classify each record alone, so that a change of the turbine is not taken for a loss.

    But a limit that lasts all through the later record shows only beside the earlier one.
    """
    records = [series.select([SPEED, POWER]) for series in (before, after)]
    operations = [classify(series) for series in records]
    for name, operation in zip(NAMES, operations, strict=True):
        if operation.is_never_free:
            raise InputError(
                f"No verdict: {name}, a set point that moves holds the power down in most strong "
                "wind, and would pass for a change of the turbine. To see what it cost, analyze "
                "one record that has free operation too."
            )
    joined, cut = records[0].replace(values=np.vstack([x.values for x in records])), len(before)
    record, is_before = TurbineRows(joined), np.arange(len(joined)) < cut
    old_top, new_top = (np.nanquantile(x.values[:, POWER], TOP_QUANTILE) for x in records)
    if _has_a_lower_plateau(record, ~is_before, new_top):
        warn(
            NEW_TOP,
            f"The top power fell by {in_per_cent(1 - new_top / old_top)}, as under a limit. That "
            "counts as a loss, and only the lighter winds are compared.",
        )
        operation = classify(joined)
        ledger = Ledger(joined, operation)
        yields = [ledger.between(0, cut), ledger.between(cut, len(joined))]
        is_free = operation.unrestricted & (operation.expected < WELL_BELOW * new_top)
        return np.split(operation.normal & is_free, [cut]), yields
    if _has_a_lower_plateau(record, is_before, old_top):
        warn(
            NEW_TOP,
            f"The top power rose by {in_per_cent(new_top / old_top - 1)}, as after an uprate or "
            "when a limit is lifted. That counts as a change, and lies mostly in strong wind.",
        )
    yields = [Ledger(*pair).whole() for pair in zip(records, operations, strict=True)]
    return [operation.normal & operation.unrestricted for operation in operations], yields
