"""Laws of |h|², from which truncated inversion sets its thresholds."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import integrate

_LOWEST_THRESHOLD = 1e-30
_POINTS = 2**14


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
        logs, chances, _ = _table(self)
        return math.exp(np.interp(math.log(threshold), logs, chances))

    def cost(self, threshold: float) -> float:
        """Return E[1/|h|²; |h|² ≥ threshold], the mean power of inverting to unit level."""
        logs, _, costs = _table(self)
        return math.exp(np.interp(math.log(threshold), logs, costs))

    def threshold(self, budget: float) -> float:
        """Return the lowest threshold whose `cost` is within `budget`."""
        logs, _, costs = _table(self)
        place = len(costs) - np.searchsorted(costs[::-1], math.log(budget))
        near = slice(max(place - 1, 0), place + 1)
        return math.exp(np.interp(-math.log(budget), -costs[near], logs[near]))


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


@lru_cache(maxsize=64)
def _table(law: FadingLaw) -> NDArray[np.float64]:
    """Return the logarithms of thresholds, of their chances and of their costs, (3, points)."""
    from scipy import stats  # slow to import, and needed by truncated inversion alone

    spread = law.scale * math.sqrt(2 * (law.freedom + 2 * law.centrality))
    # The density can be a narrow peak, which a logarithmic grid would step over.
    peak = law.mean + spread * np.linspace(-12, 40, _POINTS)
    gains = np.union1d(np.geomspace(_LOWEST_THRESHOLD, peak[-1], _POINTS), peak[peak > 0])
    logs, chi2 = np.log(gains), stats.ncx2(law.freedom, law.centrality, 0, law.scale)
    costs = -integrate.cumulative_trapezoid(chi2.pdf(gains)[::-1], logs[::-1], initial=0)[::-1]
    return np.vstack([logs, np.log(np.maximum([chi2.sf(gains), costs], 1e-300))])
