"""`load`, which opens any model or result that fastkm saved."""

from typing import Any

from fastkm.base import storage
from fastkm.models.chain.model import rebuild_chain
from fastkm.models.steered.model import REBUILDERS
from fastkm.moments.coefficients import Coefficients
from fastkm.moments.sweep import rebuild_sweep
from fastkm.stats.summary import rebuild_summary

MODELS: dict[str, Any] = {"model": rebuild_chain, **REBUILDERS}
"""The function that rebuilds a model, for each kind of model file."""


def load(path: storage.FilePath) -> Any:
    """Open a model or a result that fastkm saved.

    Parameters
    ----------
    path : path
        A file from any `save`. A checkpoint is not opened, but resumed by repeating its call.

    Returns
    -------
    object
        The model or result that was saved.
    """
    from fastkm.analysis.equations.equation import rebuild_equation

    results: dict[str, Any] = {
        "coefficients": Coefficients.from_contents,
        "sweep": rebuild_sweep,
        "summary": rebuild_summary,
        "equation": rebuild_equation,
    }
    return storage.load_any(path, MODELS | results)
