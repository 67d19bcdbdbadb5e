"""The calendar years or months of a turbine's series."""

import numpy as np

from fastkm.data.series import Series

PERIODS = {"year": "datetime64[Y]", "month": "datetime64[M]"}


def periods_with_data(series: Series, period: str) -> list[str]:
    """Those with a row of speed and power, in order, by names such as 2014 or 2014-03."""
    complete = np.isfinite(series.values[:, :2]).all(axis=1)
    periods = np.unique(series.times[complete].astype(PERIODS[period]))
    return [str(each) for each in periods]
