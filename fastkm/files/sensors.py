"""Signs that a sensor was stuck."""

from collections.abc import Iterator

import numpy as np

from fastkm.data.series import Series

_SHORTEST = 36


def stuck_sensors(series: Series) -> Iterator[str]:
    """A warning for each variable that holds one value far longer than its resolution explains.

    Calms, stops and full load rest at an end of the range, so there it must last 8 times as long.
    """
    for name, values in zip(series.names, series.values.T, strict=True):
        same = values[1:] == values[:-1]
        if same.sum() < _SHORTEST:
            continue
        bounds = np.flatnonzero(np.diff(same, prepend=False, append=False)).reshape(-1, 2)
        lengths, held = bounds[:, 1] - bounds[:, 0] + 1, values[bounds[:, 0]]
        lo, hi = np.nanmin(values), np.nanmax(values)
        changes = np.isfinite(values).sum() - same.sum()
        usual = np.quantile(lengths, 0.9) if len(lengths) > max(10, changes / 20) else 1
        at_end = np.minimum(held - lo, hi - held) <= 0.02 * (hi - lo)
        stuck = lengths >= max(_SHORTEST, 20 * usual) * np.where(at_end, 8, 1)
        if stuck.any():
            worst = np.argmax(lengths * stuck)
            row = bounds[worst, 0]
            since = (
                f"row {row:,}"
                if series.start is None
                else series.times[row].astype("datetime64[s]")
            )
            yield (
                f"{name!r} may be stuck: it stays at {held[worst]:g} for {lengths[worst]:,} rows "
                f"from {since}. All {lengths[stuck].sum():,} such rows were kept."
            )
