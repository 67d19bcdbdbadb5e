"""Detecting a stuck sensor from a hold: consecutive rows that have exactly the same value."""

import numpy as np

from fastkm.base.diagnostics import Severity
from fastkm.data.account import Account, noting
from fastkm.data.series import Series

_SHORTEST = 36
"""The fewest rows in which a sensor is called stuck: six hours of ten-minute data."""
_TIMES_THE_USUAL = 20
_USUAL_QUANTILE = 0.9
"""A stuck sensor's hold also lasts `_TIMES_THE_USUAL` times this quantile of all holds."""
_FEWEST_HOLDS = 10
_CHANGES_FOR_A_HOLD = 20
"""Holds are put down to a coarse resolution only if there are over `_FEWEST_HOLDS`, and over one
for this many changes of value."""
_END_OF_THE_RANGE = 0.02
_TIMES_AT_AN_END = 8
"""The factor by which a hold must be longer within `_END_OF_THE_RANGE` of either end."""
STUCK = "stuck-sensor"


def stuck_sensors(series: Series) -> Account:
    """Warn of each variable that holds one value far longer than its resolution explains.

    Calms, stops and full load rest at an end of the range, so a hold there must last longer.
    """
    account = Account()
    for name, values in zip(series.names, series.values.T, strict=True):
        same = values[1:] == values[:-1]
        if same.sum() < _SHORTEST:
            continue
        bounds = np.flatnonzero(np.diff(same, prepend=False, append=False)).reshape(-1, 2)
        lengths = bounds[:, 1] - bounds[:, 0] + 1
        held = values[bounds[:, 0]]
        lo, hi = np.nanmin(values), np.nanmax(values)
        changes = np.isfinite(values).sum() - same.sum()
        often_holds = len(lengths) > max(_FEWEST_HOLDS, changes / _CHANGES_FOR_A_HOLD)
        usual = np.quantile(lengths, _USUAL_QUANTILE) if often_holds else 1
        shortest = max(_SHORTEST, _TIMES_THE_USUAL * usual)
        at_end = np.minimum(held - lo, hi - held) <= _END_OF_THE_RANGE * (hi - lo)
        stuck = lengths >= np.where(at_end, _TIMES_AT_AN_END * shortest, shortest)
        if stuck.any():
            worst = np.argmax(np.where(stuck, lengths, 0))
            row = bounds[worst, 0]
            since = (
                f"row {row:,}"
                if series.start is None
                else series.times[row].astype("datetime64[s]")
            )
            text = (
                f"{name!r} may be stuck: it stays at {held[worst]:g} for {lengths[worst]:,} rows "
                f"from {since}. All {lengths[stuck].sum():,} such rows were read as they are."
            )
            account += noting(STUCK, text, Severity.DOUBTFUL_ROWS)
    return account
