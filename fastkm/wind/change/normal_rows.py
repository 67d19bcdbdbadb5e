"""The rows of two records that show the turbine itself, and what the others lost."""

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.diagnostics import warn
from fastkm.base.errors import InputError
from fastkm.data.series import Series
from fastkm.wind.conventions import POWER, SPEED, TOP_QUANTILE
from fastkm.wind.operation.classes import classify
from fastkm.wind.operation.curtailment import WELL_BELOW
from fastkm.wind.operation.extensions import gain_over
from fastkm.wind.operation.rows import TurbineRows
from fastkm.wind.turbine.yields import Ledger, Yield

NAMES = "before", "after"


def _is_one_limited(joined: Series, cut: int) -> bool:
    record, is_before = TurbineRows(joined), np.arange(len(joined)) < cut
    return any(gain_over(record, x).is_the_end_of_a_limit for x in (is_before, ~is_before))


def normal_rows_and_yields(before: Series, after: Series) -> tuple[list[Array], list[Yield]]:
    """Classify each record alone, so that a change of the turbine is not taken for a loss.

    But a limit that lasts all through one record shows only beside the other.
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
    if _is_one_limited(joined, cut):
        operation = classify(joined)
        ledger = Ledger(joined, operation)
        yields = [ledger.between(0, cut), ledger.between(cut, len(joined))]
        warn(
            "limited-record",
            "One record is held down in strong wind, as under a limit. That counts as a loss, and "
            "only the lighter winds are compared.",
        )
        limit = min(np.nanquantile(x.values[:, POWER], TOP_QUANTILE) for x in records)
        is_free = operation.unrestricted & (operation.expected < WELL_BELOW * limit)
        return np.split(operation.normal & is_free, [cut]), yields
    yields = [Ledger(*pair).whole() for pair in zip(records, operations, strict=True)]
    return [operation.normal & operation.unrestricted for operation in operations], yields
