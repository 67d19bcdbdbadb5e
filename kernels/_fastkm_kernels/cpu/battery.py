"""The kernel of a battery with limits and losses."""

import numpy as np

from _fastkm_kernels.jit import kernel
from _fastkm_kernels.protocol import Array


@kernel
def run_battery(
    x: Array, bounds: Array, demand: float, capacity: float, power: float, efficiency: float
) -> Array:
    """Simulate a battery between each two bounds, both from empty and from full.

    A row of the result has the number of known values, and then for each of the two starts the last
    level, the energy unserved and the energy spilled. Gaps leave the level as it is.
    """
    out = np.empty((bounds.size - 1, 7))
    for number in range(bounds.size - 1):
        known = 0
        low = 0.0
        high = capacity
        # What the limit on power costs is the same at every level.
        short_of_power = over_power = 0.0
        under_low = under_high = over_low = over_high = 0.0
        for i in range(bounds[number], bounds[number + 1]):
            if not np.isfinite(x[i]):
                continue
            known += 1
            surplus = max(x[i] - demand, 0.0)
            shortfall = max(demand - x[i], 0.0)
            offered = min(surplus, power)
            asked = min(shortfall, power)
            over_power += surplus - offered
            short_of_power += shortfall - asked
            change = efficiency * offered - asked
            low += change
            high += change
            under_low += max(-low, 0.0)
            under_high += max(-high, 0.0)
            over_low += max(low - capacity, 0.0)
            over_high += max(high - capacity, 0.0)
            low = min(max(low, 0.0), capacity)
            high = min(max(high, 0.0), capacity)
        out[number, 0] = known
        out[number, 1] = low
        out[number, 2] = short_of_power + under_low
        out[number, 3] = over_power + over_low / efficiency
        out[number, 4] = high
        out[number, 5] = short_of_power + under_high
        out[number, 6] = over_power + over_high / efficiency
    return out
