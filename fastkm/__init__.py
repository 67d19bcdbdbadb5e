"""Fast Kramers-Moyal analysis: fit a Markov chain, stream it, estimate drift and diffusion."""

from fastkm.core.accumulator import Accumulator
from fastkm.core.axis import Axis
from fastkm.core.chain import MarkovChain
from fastkm.core.coefficients import Coefficients
from fastkm.core.ensemble import Ensemble
from fastkm.core.errors import FastkmWarning, InputError
from fastkm.core.estimate import estimate
from fastkm.core.fit import fit
from fastkm.core.run import Run
from fastkm.core.series import Series, Trajectories
from fastkm.core.sweep import Sweep, sweep
from fastkm.core.version import VERSION as __version__
from fastkm.files import read

__all__ = [
    "Accumulator",
    "Axis",
    "Coefficients",
    "Ensemble",
    "FastkmWarning",
    "InputError",
    "MarkovChain",
    "Run",
    "Series",
    "Sweep",
    "Trajectories",
    "__version__",
    "estimate",
    "fit",
    "read",
    "sweep",
]
