"""Cross-validated coverage: the share of held-out states and transitions seen in training."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.analysis.checks.measured import axes_of, source_for
from fastkm.base import checks
from fastkm.data.axis import cell_numbers
from fastkm.engine.sources import joined
from fastkm.models.chain.model import MarkovChain
from fastkm.models.chain.states import pair_codes

_MOST_FOLDS = 1000


@dataclass(frozen=True)
class Coverage:
    """The shares of held-out rows and transitions that also occur in the rest of the data.

    Attributes
    ----------
    states, transitions : float
    """

    states: float
    transitions: float


def _seen_elsewhere(codes: Array, folds: int) -> float:
    """Return the share of the codes that also occur in another fold. Negative codes are gaps."""
    codes = codes[codes >= 0]
    ends = -(-np.arange(1, folds) * codes.size // folds)
    by_fold = [np.unique(fold, return_counts=True) for fold in np.split(codes, ends)]
    distinct = np.concatenate([fold_codes for fold_codes, _ in by_fold])
    rows = np.concatenate([counts for _, counts in by_fold])
    _, which, folds_with = np.unique(distinct, return_inverse=True, return_counts=True)
    return float(rows[folds_with[which] > 1].sum() / max(codes.size, 1))


def held_out_coverage(chain: MarkovChain, data: Any, *, folds: int = 5) -> Coverage:
    """Measure how many held-out states and transitions also occur in the rest of the data.

    The data are binned on the chain's cells, and each contiguous fold is held out in turn.

    Parameters
    ----------
    chain : MarkovChain
        From `fit`.
    data : data
        An array, a table, a `Series`, `Trajectories` or a run, as for `estimate`.
    folds : int
        The number of contiguous parts that are held out in turn.

    Returns
    -------
    Coverage
    """
    folds = checks.whole(folds, "folds", 2, _MOST_FOLDS)
    cells = cell_numbers(axes_of(chain), joined(source_for(chain, data), 1))
    steps = pair_codes(cells, cells.max() + 1, 1)
    return Coverage(_seen_elsewhere(cells, folds), _seen_elsewhere(steps, folds))
