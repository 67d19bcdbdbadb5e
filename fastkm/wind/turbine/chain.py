"""The Markov chain of a turbine."""

from collections.abc import Sequence

from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data.ranges import Ranges, ranged_bins
from fastkm.data.series import Series
from fastkm.models.chain.fit import fit
from fastkm.models.chain.model import MarkovChain
from fastkm.wind.conventions import DIRECTION, ROLES, by_role, compass
from fastkm.wind.inputs import turbine_series

STATE_GRID = (60, 80, 12)
"""The default numbers of bins of speed, power and direction."""


def fit_turbine(
    series: Series,
    *,
    bins: Sequence[int] = STATE_GRID,
    ranges: Ranges | None = None,
    estimator: str = "two-step",
    state_values: str = "centre",
) -> MarkovChain:
    """Fit a Markov chain on a grid of speed x power x direction, with the direction circular.

    Parameters
    ----------
    series : Series or DataFrame
        Speed, power and optionally direction.
    bins : list of int
        The numbers of bins of speed, power and direction.
    ranges : dict, optional
        Limits of "speed" or "power", beyond which values count as missing.
    estimator : {"two-step", "one-step"}
        Whether the likelihood includes two-step transitions as well as one-step ones.
    state_values : {"centre", "mean"}
        What a state stands for: its cell's centre, or the mean of the data in it.

    Returns
    -------
    MarkovChain
    """
    series = turbine_series(series)
    width = len(series.names)
    if not width <= len(bins) <= len(ROLES):
        raise InputError(f"bins needs a count for each of {checks.listed(ROLES[:width])}.")
    grid = ranged_bins(series, bins[:width], by_role(series, ranges))
    if width > DIRECTION:
        grid[DIRECTION] = compass(series, bins[DIRECTION])
    return fit(series, grid, estimator=estimator, state_values=state_values)
