"""The record that a fitted chain keeps of its fit."""

from __future__ import annotations  # `storage.record` reads the annotations as text

from dataclasses import dataclass

REVERSIBLE = "reversible"
"""The estimator of a fit with detailed balance."""


@dataclass(frozen=True)
class FitAccount:
    """The record of how a chain was fitted, and of how much of the data went into it.

    Attributes
    ----------
    estimator, state_values : str
    rows, complete_rows, rows_out_of_range, states_visited : int
    states_kept, rows_in_dropped_states, one_step_pairs, two_step_pairs : int
    objective : float
        -sum C1 log P - sum C2 log (P P), for either estimator. C1 and C2 count the pairs of states
        one and two steps apart.
    iterations : int
    converged : bool
    inflation : tuple of float
        For each variable, the chain's mean squared increment divided by the data's. It is well
        above 1 if the increments are much smaller than the cells. An old file has none.
    """

    estimator: str
    state_values: str
    rows: int
    complete_rows: int
    rows_out_of_range: int
    states_visited: int
    states_kept: int
    rows_in_dropped_states: int
    one_step_pairs: int
    two_step_pairs: int
    objective: float
    iterations: int
    converged: bool
    inflation: tuple[float, ...] = ()

    def __str__(self) -> str:
        inflation = (
            f" Its diffusion over the data's: {', '.join(f'{x:.3g}' for x in self.inflation)}."
        )
        return (
            f"{self.estimator.capitalize()} fit of {self.states_kept:,} states to "
            f"{self.one_step_pairs:,} steps. Rows left out: {self.rows - self.complete_rows:,} "
            f"incomplete, {self.rows_out_of_range:,} out of range, and "
            f"{self.rows_in_dropped_states:,} in states that are not connected to the rest."
            f"{inflation if self.inflation else ''}"
        )
