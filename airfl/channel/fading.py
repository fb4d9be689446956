"""Laws of |h|², from which truncated inversion sets its thresholds."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import integrate, optimize, special

_LOWEST_THRESHOLD = 1e-30


@dataclass(frozen=True)
class FadingLaw:
    """|h|² = scale·χ²(freedom, centrality)."""

    freedom: float
    centrality: float
    scale: float

    @property
    def mean(self) -> float:
        """E|h|²."""
        return self.scale * (self.freedom + self.centrality)

    def chance(self, threshold: float) -> float:
        """Return P(|h|² ≥ threshold)."""
        from scipy import stats  # slow to import, and needed by truncated inversion alone

        return float(stats.ncx2.sf(threshold, self.freedom, self.centrality, 0, self.scale))

    def cost(self, threshold: float) -> float:
        """Return E[1/|h|²; |h|² ≥ threshold], the mean power of inverting to unit level."""
        if (self.freedom, self.centrality) == (2, 0):
            return float(special.exp1(threshold / self.mean)) / self.mean
        return _integrated_cost(self, threshold)

    def threshold(self, budget: float) -> float:
        """Return the lowest threshold whose `cost` is within `budget`."""
        return _affordable_threshold(self, budget)


class SampledLaw:
    """The same three answers from samples of |h|², where there is no closed form."""

    def __init__(self, samples: NDArray[np.float64]) -> None:
        self._falling = np.sort(samples.ravel())[::-1].clip(min=1e-300)
        self._costs = np.cumsum(1 / self._falling) / len(self._falling)

    def chance(self, threshold: float) -> float:
        """Return P(|h|² ≥ threshold)."""
        return float(np.mean(self._falling >= threshold))

    def cost(self, threshold: float) -> float:
        """Return E[1/|h|²; |h|² ≥ threshold]."""
        above = np.count_nonzero(self._falling >= threshold)
        return float(self._costs[above - 1]) if above else 0.0

    def threshold(self, budget: float) -> float:
        """Return the lowest threshold whose `cost` is within `budget`."""
        count = int(np.searchsorted(self._costs, budget * (1 + 1e-9), "right"))
        if count == len(self._falling):
            return float(self._falling[-1]) * (1 - 1e-9)
        return float(self._falling[count]) * (1 + 1e-9)


@lru_cache(maxsize=4096)
def _integrated_cost(law: FadingLaw, threshold: float) -> float:
    from scipy import stats

    spread = law.scale * math.sqrt(2 * (law.freedom + 2 * law.centrality))
    low, high = math.log(threshold), math.log(max(threshold, law.mean) + 40 * spread)
    # The density can be a narrow peak, which the quadrature must not step over.
    gains = (law.mean + spread * step for step in (-12, -6, -3, 0, 3, 6))
    marks = [math.log(gain) for gain in gains if gain > threshold]

    def density(log_gain: float) -> float:
        return float(stats.ncx2.pdf(math.exp(log_gain), law.freedom, law.centrality, 0, law.scale))

    return float(integrate.quad(density, low, high, points=marks or None, epsabs=0, limit=200)[0])


@lru_cache(maxsize=4096)
def _affordable_threshold(law: FadingLaw, budget: float) -> float:
    if law.cost(_LOWEST_THRESHOLD) <= budget:
        return _LOWEST_THRESHOLD
    high = law.mean
    while law.cost(high) > budget:
        high *= 2
    return math.exp(
        optimize.brentq(
            lambda log_threshold: law.cost(math.exp(log_threshold)) - budget,
            math.log(_LOWEST_THRESHOLD),
            math.log(high),
            xtol=1e-9,
        )
    )
