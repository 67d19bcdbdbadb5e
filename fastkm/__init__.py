"""Fast Kramers-Moyal analysis: fit a Markov chain, stream it, estimate drift and diffusion."""

from fastkm.core.base.errors import FastkmWarning, InputError
from fastkm.core.base.version import VERSION as __version__
from fastkm.core.inputs.axis import Axis
from fastkm.core.inputs.series import Account, Series, Trajectories
from fastkm.core.models.chain import FitAccount, MarkovChain
from fastkm.core.models.fit import fit
from fastkm.core.models.fit_steered import fit_coupled, fit_steered
from fastkm.core.models.langevin import Langevin, Paths
from fastkm.core.models.run import Ensemble, Run
from fastkm.core.models.steered import CoupledChains, SteeredAccount, SteeredChain
from fastkm.core.moments.accumulator import Accumulator
from fastkm.core.moments.coefficients import Coefficients
from fastkm.core.moments.estimate import estimate
from fastkm.core.moments.sweep import Sweep, sweep
from fastkm.files import read
from fastkm.saved import load
from fastkm.stats.summary import summarize

__all__ = [
    "Account",
    "Accumulator",
    "Axis",
    "Coefficients",
    "CoupledChains",
    "Ensemble",
    "FastkmWarning",
    "FitAccount",
    "InputError",
    "Langevin",
    "MarkovChain",
    "Paths",
    "Run",
    "Series",
    "SteeredAccount",
    "SteeredChain",
    "Sweep",
    "Trajectories",
    "__version__",
    "estimate",
    "fit",
    "fit_coupled",
    "fit_steered",
    "load",
    "read",
    "summarize",
    "sweep",
]
