"""Power control: from estimated gains to each client's power and the receiver's level."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class Policy(ABC):
    """A power control, a client selection or a combiner. Subclass it, and write `allocate`."""

    @abstractmethod
    def allocate(
        self, gains: Floats, weights: Floats, noise: float, limit: float
    ) -> tuple[Floats, Floats]:
        """Return each client's transmit power p, (clients, blocks), and the level η, (blocks,).

        `gains` is the estimated G = g·|mᴴĥ|², (clients, blocks). `weights` is (clients,), the
        largest being 1; the values are already weighted. `noise` is the complex noise variance.
        A client cancels its phase and arrives with amplitude √(p·G/η), which is right at 1. The
        SNR is η/noise. A client with p = 0 is silent, and the receiver knows it.
        """

    def combine(self, channels: NDArray[np.complex128]) -> NDArray[np.complex128] | None:
        """Return a combiner m, (blocks, antennas), for estimated √g·ĥ, (clients, blocks, antennas).

        Its length does not matter. None leaves the choice to the channel's `combiner`.
        """
        return None


@dataclass(frozen=True)
class Inversion(Policy):
    """Clients whose gain reaches their `floor`, (clients, 1), invert it to a fixed `level`."""

    floor: Floats | float = 0.0
    level: float = 1.0

    def allocate(
        self, gains: Floats, weights: Floats, noise: float, limit: float
    ) -> tuple[Floats, Floats]:
        return self.level * _inverse(gains) * (gains >= self.floor), np.full(
            gains.shape[1], self.level
        )


class Weakest(Policy):
    """η = P·min G: all invert, to the level that the weakest can afford."""

    def allocate(
        self, gains: Floats, weights: Floats, noise: float, limit: float
    ) -> tuple[Floats, Floats]:
        inverse = _inverse(gains)
        level = limit / np.where(inverse.any(axis=0), inverse.max(axis=0), 1)
        return level * inverse, level


class MaxPower(Policy):
    """All send at the limit, and η = ((σ² + Σ P·G)/Σ √(P·G))² has the least error for that."""

    def allocate(
        self, gains: Floats, weights: Floats, noise: float, limit: float
    ) -> tuple[Floats, Floats]:
        amplitude = np.sqrt(limit * gains).sum(axis=0)
        level = ((noise + limit * gains.sum(axis=0)) * _inverse(amplitude)) ** 2
        return np.where(gains > 0, limit, 0.0), np.where(level > 0, level, 1)


class Optimal(Policy):
    """Minimize Σ (√(p·G/η) − 1)² + σ²/η: the weakest send at the limit, and the others invert.

    With the i weakest at the limit, the best η is `MaxPower`'s for those i. The error's slope in
    1/√η is increasing, so the right i is the one that gives the least η.
    """

    def allocate(
        self, gains: Floats, weights: Floats, noise: float, limit: float
    ) -> tuple[Floats, Floats]:
        reach = np.sort(limit * gains, axis=0)
        amplitudes = np.sqrt(reach).cumsum(axis=0)
        levels = ((noise + reach.cumsum(axis=0)) * _inverse(amplitudes)) ** 2
        level = np.where(reach > 0, levels, np.inf).min(axis=0)
        level[np.isinf(level)] = 1
        return np.minimum(limit, level * _inverse(gains)), level


def _inverse(values: Floats) -> Floats:
    """Return 1/values, and 0 where there is nothing to invert."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)
