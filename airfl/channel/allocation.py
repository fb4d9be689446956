"""The laws of power control under a limit in each block.

Each maps gains G, (clients, blocks), and the power s of each client's symbols, (clients,), to the
power p by which each client multiplies them, and to the level η, (blocks,). A client spends s·p,
which must stay within `limit`. One whose gain is zero is silent.
"""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]


def weakest(gains: Floats, sending: Floats, noise: float, limit: float) -> tuple[Floats, Floats]:
    """η = min P·G/s: all invert, to the highest level that each can afford."""
    inverse = inverted(gains)
    level = limit * inverted((sending[:, None] * inverse).max(axis=0))
    return level * inverse, level


def max_power(gains: Floats, sending: Floats, noise: float, limit: float) -> tuple[Floats, Floats]:
    """All send at the limit, and η = ((σ² + Σ P·G)/Σ √(s·P·G))² has the least error for that."""
    amplitude = np.sqrt(sending[:, None] * limit * gains).sum(axis=0)
    level = ((noise + limit * gains.sum(axis=0)) * inverted(amplitude)) ** 2
    return (gains > 0) * limit / sending[:, None], level


def optimal(gains: Floats, sending: Floats, noise: float, limit: float) -> tuple[Floats, Floats]:
    """Minimize Σ s·(√(p·G/η) − 1)² + σ²/η: the weakest send at the limit, and the others invert.

    With the i weakest at the limit, the best η is `max_power`'s for those i. The error's slope in
    1/√η is increasing, so the right i is the one that gives the least η.
    """
    order = np.argsort(gains / sending[:, None], axis=0)
    arriving = limit * np.take_along_axis(gains, order, axis=0)
    amplitudes = np.sqrt(sending[order] * arriving).cumsum(axis=0)
    levels = ((noise + arriving.cumsum(axis=0)) * inverted(amplitudes)) ** 2
    level = np.where(arriving > 0, levels, np.inf).min(axis=0)
    level[np.isinf(level)] = 0
    return np.minimum(limit / sending[:, None], level * inverted(gains)), level


def inverted(values: Floats) -> Floats:
    """Return 1/values, and 0 where there is nothing to invert."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)
