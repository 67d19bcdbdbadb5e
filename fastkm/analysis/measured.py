"""Measurements seen through a fitted chain's cells."""

from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.core import checks
from fastkm.core.axis import Axis, cell_numbers
from fastkm.core.chain import MarkovChain
from fastkm.core.errors import InputError
from fastkm.core.fit import lookup
from fastkm.core.samples import Samples, as_samples


def axes_of(chain: MarkovChain) -> tuple[Axis, ...]:
    if not isinstance(chain, MarkovChain) or chain.axes is None:
        raise InputError("This needs a chain made by fastkm.fit, with its axes and counts.")
    return chain.axes


def samples_for(chain: MarkovChain, data: Any, dt: float | None = None) -> Samples:
    """The columns of `data` that the chain was fitted to, found by name."""
    axes_of(chain)
    try:
        return as_samples(data, list(chain.names), dt)
    except InputError as error:
        raise InputError(f"The data must hold {checks.listed(chain.names)}. {error}") from None


def states_of(chain: MarkovChain, values: Array) -> Array:
    """Each row's state, or -1 if it is incomplete or its cell is not one."""
    axes = axes_of(chain)
    return lookup(cell_numbers(axes, chain.values), cell_numbers(axes, values))


def correlation(values: Array, most: int) -> Array:
    """The autocorrelation of one real or complex series at lags 0 to `most`, skipping gaps."""
    from scipy import fft

    known = np.isfinite(values)
    size = fft.next_fast_len(values.size + most + 1)

    def products(x: Array) -> Array:
        return fft.ifft(np.abs(fft.fft(x, size)) ** 2)[: most + 1].real

    pairs = np.rint(products(known))
    if not known.any():
        return pairs * np.nan
    covariance = products(np.where(known, values - values[known].mean(), 0))
    with np.errstate(invalid="ignore", divide="ignore"):
        covariance /= np.where(pairs > 0, pairs, np.nan)
        return covariance / covariance[0]
