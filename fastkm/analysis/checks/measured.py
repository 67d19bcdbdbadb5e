"""Measured data, matched to a model's variables and to a fitted chain's cells."""

from typing import Any

from _fastkm_kernels.protocol import Array
from fastkm.base import checks
from fastkm.base.errors import InputError
from fastkm.data.axis import Axis, cell_numbers
from fastkm.data.labels import Labels
from fastkm.engine.source import Source
from fastkm.engine.sources import as_source
from fastkm.models.chain.model import MarkovChain
from fastkm.models.chain.states import lookup
from fastkm.models.matching import check_step, matched


def axes_of(chain: MarkovChain) -> tuple[Axis, ...]:
    """Return the axes on which a chain was fitted, and refuse anything but a fitted chain."""
    if not isinstance(chain, MarkovChain) or chain.axes is None or chain.account is None:
        raise InputError("This needs a chain made by fastkm.fit, with its axes and counts.")
    return chain.axes


def source_like(model: Any, labels: Labels, data: Any, dt: float | None = None) -> Source:
    """Select a model's variables from some data. `labels` are those of the model's runs."""
    lag = getattr(model, "lag", 1)
    if lag > 1:
        raise InputError(
            f"The chain was fitted at lag {lag}, so its steps are not those of the data. For this, "
            f"fit one at lag 1 to one row in {lag} of each series."
        )
    try:
        source = as_source(data, list(labels.names), dt)
    except InputError as error:
        raise InputError(f"The data must hold {checks.listed(labels.names)}. {error}") from None
    check_step(source.labels, labels, "The series", "the model")
    return matched(source, labels, "The series", "the model")


def source_for(chain: MarkovChain, data: Any, dt: float | None = None) -> Source:
    """Select, by name, the columns of `data` that the chain was fitted to."""
    axes_of(chain)
    return source_like(chain, Labels.of(chain), data, dt)


def states_of(chain: MarkovChain, values: Array) -> Array:
    """Return each row's state index, or -1 if the row is incomplete or its cell is no state."""
    axes = axes_of(chain)
    return lookup(cell_numbers(axes, chain.values), cell_numbers(axes, values))
