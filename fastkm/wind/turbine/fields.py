"""The speed-power field and its two one-dimensional fields."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from fastkm.moments.coefficients import Coefficients

FEWEST_IN_CELL = 5
FEWEST_IN_BIN = 30


@dataclass(frozen=True)
class Fields:
    """The coefficients of speed and power together, and of each alone.

    Attributes
    ----------
    joint, speed, power : Coefficients
    """

    joint: Coefficients
    speed: Coefficients
    power: Coefficients

    @classmethod
    def of(cls, joint: Coefficients) -> Fields:
        """From the joint coefficients and their marginals.

        Parameters
        ----------
        joint : Coefficients
            Of both variables.
        """
        return cls(joint, joint.marginal(0), joint.marginal(1))

    def __iter__(self) -> Iterator[Coefficients]:
        return iter((self.joint, self.speed, self.power))

    def backed_by(self, measured: Fields) -> Fields:
        """Without the bins that hold few measurements. A chain adds no knowledge of those.

        Parameters
        ----------
        measured : Fields
            Of the data themselves.
        """
        least = (FEWEST_IN_CELL, FEWEST_IN_BIN, FEWEST_IN_BIN)
        counts = (km.sums.counts[0].reshape(km.shape) for km in measured)
        return Fields(*(km.where(n >= few) for km, n, few in zip(self, counts, least, strict=True)))
