"""The one door to the kernels that only the host has, whichever backend walks and sums.

`host.decode` is `cpu.lookup.decode`. A module is imported when one of its names is first used, so
that importing fastkm does not import Numba.
"""

import sys
from importlib import import_module
from typing import Any

_OFFERED = {
    "cpu.backend": ["CpuBackend"],
    "cpu.sums": ["Tally", "add_path", "block_tables", "transition_sums"],
    "cpu.moments": ["pyramid_of", "rates", "sums_between"],
    "cpu.lookup": ["StateTexts", "add_decoded", "decode"],
    "cpu.counting": ["MOVES", "count_pairs", "find_bins", "histogram", "listed_moves"],
    "cpu.statistics": [
        "bounded_sums",
        "lagged_products",
        "segment_sums",
        "shortfalls",
        "sums_by_row",
    ],
    "cpu.switching": ["kalman_gains", "smooth_switches"],
    "cpu.square_steps": ["add_square_steps"],
    "cpu.spells": ["count_spells"],
    "cpu.battery": ["run_battery"],
    "cpu.stationary": ["bicgstab", "eliminate", "iterate", "substitute"],
    "cpu.two_step": ["add_curvature", "list_paths", "normalise", "refit", "share_out"],
    "cpu.steered": ["Walk"],
    "cpu.steered_paths": ["leaky_sums", "tally_transitions"],
    "cpu.coupled": ["driven", "inputs_of", "move_driver"],
    "cpu.euler": ["DIVERGED", "compiled_stepper", "explained"],
    "cpu.equations": ["add_by_bin", "through_table"],
    "cpu.paths": ["through_tiles"],
    "cpu.langevin": ["first_of", "shaped_like", "interpolated"],
    "pace": ["Pace"],
}
_HOMES = {name: module for module, names in _OFFERED.items() for name in names}


def is_at_hand(name: str) -> bool:
    """Whether a kernel's module has been imported, which with Numba takes half a second."""
    return f"_fastkm_kernels.{_HOMES[name]}" in sys.modules


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"The host has no kernel {name!r}.")
    kernel = getattr(import_module(f"_fastkm_kernels.{_HOMES[name]}"), name)
    globals()[name] = kernel
    return kernel
