"""Statistics that `fastkm.summarize` streams from any source, and their results."""

from fastkm.stats.battery import Battery, BatteryUse
from fastkm.stats.correlation import Autocorrelation, Correlations
from fastkm.stats.custom import Custom
from fastkm.stats.deficits import Deficit, Shortfall
from fastkm.stats.distributions import Distribution, Histogram, Ramps
from fastkm.stats.passages import PassageCounts, Passages
from fastkm.stats.profiles import PhaseMeans, Profile
from fastkm.stats.results import Combined
from fastkm.stats.spells import SpellCounts, Spells
from fastkm.stats.summary import Summary
from fastkm.stats.windows import WindowMeans, Windows

__all__ = [
    "Autocorrelation",
    "Battery",
    "BatteryUse",
    "Combined",
    "Correlations",
    "Custom",
    "Deficit",
    "Distribution",
    "Histogram",
    "PassageCounts",
    "Passages",
    "PhaseMeans",
    "Profile",
    "Ramps",
    "Shortfall",
    "SpellCounts",
    "Spells",
    "Summary",
    "WindowMeans",
    "Windows",
]
