"""The Kramers-Moyal coefficients of speed and power, jointly and for each alone."""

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
        """Build the fields from the joint coefficients and their marginals.

        Parameters
        ----------
        joint : Coefficients
            The coefficients of speed and power together.
        """
        return cls(joint, joint.marginal(0), joint.marginal(1))

    def __iter__(self) -> Iterator[Coefficients]:
        return iter((self.joint, self.speed, self.power))

    def backed_by(self, measured: Fields) -> Fields:
        """Mask the bins that hold few measurements. A chain adds no knowledge of those.

        Parameters
        ----------
        measured : Fields
            The fields estimated directly from the data.
        """
        return Fields(
            joint=_masked(self.joint, measured.joint, FEWEST_IN_CELL),
            speed=_masked(self.speed, measured.speed, FEWEST_IN_BIN),
            power=_masked(self.power, measured.power, FEWEST_IN_BIN),
        )
