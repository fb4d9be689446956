"""Small-scale fading. Each law of |h|² is a scaled, perhaps non-central, χ²."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import integrate, optimize

from airfl.channel.settings import Channel

_LOWEST_THRESHOLD = 1e-30


@dataclass(frozen=True)
class FadingLaw:
    """|h|² = scale·χ²(freedom, centrality)."""

    freedom: float
    centrality: float
    scale: float

    @classmethod
    def of(cls, channel: Channel) -> "FadingLaw":
        """Return the law of a channel that fades."""
        if channel.fading == "chi2":
            return cls(channel.kappa, 0.0, 1.0)
        k_factor = channel.k_factor if channel.fading == "rician" else 0.0
        return cls(2.0, 2 * k_factor, 0.5 / (k_factor + 1))

    @property
    def mean(self) -> float:
        """E|h|²."""
        return self.scale * (self.freedom + self.centrality)

    def draw(self, shape: tuple[int, int], rng: np.random.Generator) -> NDArray[np.float64]:
        """Return independent values of |h|²."""
        return self.scale * rng.noncentral_chisquare(self.freedom, self.centrality, shape)


@lru_cache(maxsize=4096)
def inversion_cost(law: FadingLaw, threshold: float) -> float:
    """Return E[1/|h|²; |h|² ≥ threshold], the mean power of truncated inversion to unit level."""
    from scipy import stats  # slow to import, and needed by truncated inversion alone

    spread = law.scale * math.sqrt(2 * (law.freedom + 2 * law.centrality))
    low, high = math.log(threshold), math.log(max(threshold, law.mean) + 40 * spread)
    # The density can be a narrow peak, which the quadrature must not step over.
    gains = (law.mean + spread * step for step in (-12, -6, -3, 0, 3, 6))
    marks = [math.log(gain) for gain in gains if gain > threshold]

    def density(log_gain: float) -> float:
        return float(stats.ncx2.pdf(math.exp(log_gain), law.freedom, law.centrality, 0, law.scale))

    return float(integrate.quad(density, low, high, points=marks or None, epsabs=0, limit=200)[0])


@lru_cache(maxsize=4096)
def affordable_threshold(law: FadingLaw, budget: float) -> float:
    """Return the lowest threshold whose `inversion_cost` is within `budget`."""
    if inversion_cost(law, _LOWEST_THRESHOLD) <= budget:
        return _LOWEST_THRESHOLD
    high = law.mean
    while inversion_cost(law, high) > budget:
        high *= 2
    return math.exp(
        optimize.brentq(
            lambda log_threshold: inversion_cost(law, math.exp(log_threshold)) - budget,
            math.log(_LOWEST_THRESHOLD),
            math.log(high),
            xtol=1e-9,
        )
    )
