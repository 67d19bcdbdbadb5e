"""The speed-power field and its two one-dimensional fields."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from fastkm.moments.coefficients import Coefficients

# The measured pairs below which a coefficient is masked.
FEWEST_IN_CELL = 5  # of speed and power together
FEWEST_IN_BIN = 30  # of either alone


def _masked(km: Coefficients, measured: Coefficients, fewest: int) -> Coefficients:
    pairs = measured.sums.counts[0].reshape(measured.shape)
    return km.where(pairs >= fewest)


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
        return Fields(
            joint=_masked(self.joint, measured.joint, FEWEST_IN_CELL),
            speed=_masked(self.speed, measured.speed, FEWEST_IN_BIN),
            power=_masked(self.power, measured.power, FEWEST_IN_BIN),
        )
