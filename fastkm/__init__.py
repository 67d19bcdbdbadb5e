"""Fast Kramers-Moyal analysis: fit a Markov chain, stream it, estimate drift and diffusion."""

from fastkm.base.diagnostics import Diagnostic, Severity
from fastkm.base.errors import FastkmWarning, InputError
from fastkm.base.version import VERSION as __version__
from fastkm.data.account import Account
from fastkm.data.axis import Axis
from fastkm.data.layout import Layout
from fastkm.data.series import Series
from fastkm.data.trajectories import Trajectories
from fastkm.files import read
from fastkm.models.chain.account import FitAccount
from fastkm.models.chain.fit import fit
from fastkm.models.chain.model import MarkovChain
from fastkm.models.langevin.model import Langevin
from fastkm.models.run import Ensemble, Run
from fastkm.models.steered.covariate import Covariate
from fastkm.models.steered.fit import fit_coupled, fit_steered
from fastkm.models.steered.model import CoupledChains, SteeredAccount, SteeredChain
from fastkm.moments.accumulator import Accumulator
from fastkm.moments.coefficients import Coefficients
from fastkm.moments.estimate import estimate
from fastkm.moments.sweep import Sweep, sweep
from fastkm.saved import load
from fastkm.stats.summary import summarize

__all__ = [
    "Account",
    "Accumulator",
    "Axis",
    "Coefficients",
    "CoupledChains",
    "Covariate",
    "Diagnostic",
    "Ensemble",
    "FastkmWarning",
    "FitAccount",
    "InputError",
    "Langevin",
    "Layout",
    "MarkovChain",
    "Run",
    "Series",
    "Severity",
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
