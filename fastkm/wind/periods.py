"""The calendar years or months of a turbine's series."""

import numpy as np

from fastkm.data.series import Series

PERIODS = {"year": "datetime64[Y]", "month": "datetime64[M]"}


def periods_with_data(series: Series, period: str) -> list[str]:
    """List in order the periods that have speed and power, by names such as 2014 or 2014-03."""
    complete = np.isfinite(series.values[:, :2]).all(axis=1)
    periods = np.unique(series.times[complete].astype(PERIODS[period]))
    return [str(start) for start in periods]
