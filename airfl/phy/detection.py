"""Detection of slice sums from noisy superposed symbols."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from airfl import _checks
from airfl.phy import posterior
from airfl.phy.modulation import demodulate, slot_powers
from airfl.theory import detection as theory
from airfl.theory.prior import lattice_top, prior_variance

PRIORS = ("uniform", "fitted")


def detect(
    received: Tensor,
    slices: Sequence[int],
    clients: int,
    snr_db: float,
    detector: str = "map",
    *,
    prior: str = "uniform",
    powers: Sequence[float] | None = None,
    values: int | None = None,
) -> Tensor:
    """Estimate slice sums: complex (..., slots, pairs) gives real (..., slots, values).

    `detector` is "map" (Proposition 1, a normal prior), "map-exact" (Lemma 1's prior), "ml" (the
    nearest point) or "mmse" (the posterior mean, which is not a whole number). With
    `prior="fitted"`, each slot's prior is estimated from `received` alone.
    """
    slices, snr_db = _checks.slice_widths(slices), _checks.snr("snr_db", snr_db)
    detector, prior = check_receiver(detector, prior)
    samples = demodulate(received, slices, clients, powers, values=values)
    snrs = theory.slot_snrs(snr_db, slot_powers(slices, powers))
    sums = [
        SliceReceiver(width, clients, snr, detector, prior).decide(row)
        for row, width, snr in zip(samples.unbind(-2), slices, snrs, strict=True)
    ]
    return torch.stack(sums, dim=-2)


def check_receiver(detector: str, prior: str) -> tuple[str, str]:
    """Return a valid (detector, prior) pair."""
    detector = _checks.choice("detector", detector, theory.DETECTORS)
    prior = _checks.choice("prior", prior, PRIORS)
    if detector == "ml" and prior == "fitted":
        raise ValueError("prior='fitted' needs a detector that uses a prior (got detector='ml')")
    return detector, prior


@dataclass(frozen=True)
class SliceReceiver:
    """The decision rule for one slot. Samples and decisions are in lattice steps."""

    width: int
    clients: int
    snr_db: float
    detector: str
    prior: str
    wary: bool = False  # gives up a prior that the samples contradict

    @property
    def top(self) -> int:
        """The largest possible sum."""
        return lattice_top(self.width, self.clients)

    @property
    def sigma(self) -> float:
        """The standard deviation of the noise."""
        return theory.noise_std(self.width, self.snr_db)

    def facing(self, samples: Tensor, unseen: float) -> "SliceReceiver":
        """Return the rule for `samples`, to which noise of deviation `unseen` is yet to be added.

        Correlated clients spread their sum far wider than the prior says. It then pulls decisions
        the wrong way, and the nearest point is safer.
        """
        if not self.wary or self.detector == "ml":
            return self
        spread = float((samples.float() - self.top / 2).square_().mean()) + unseen**2
        fits = spread <= 1.5 * (prior_variance(self.width, self.clients) + self.sigma**2)
        return self if fits else replace(self, detector="ml", prior="uniform")

    def decide(self, samples: Tensor) -> Tensor:
        """Return the estimated sums, in the shape and dtype of `samples`."""
        # Fifty standard deviations from any boundary, no prior can change a decision.
        if self.detector == "ml" or self.sigma < 0.01 or not samples.numel():
            return samples.round().clamp_(0, self.top)
        if self.detector == "map-exact" and self.prior == "uniform":
            edges = torch.from_numpy(_exact_boundaries(self)).to(samples)
            return torch.bucketize(samples.contiguous(), edges).to(samples.dtype)

        mean, variance = self.top / 2, prior_variance(self.width, self.clients)
        if self.prior == "fitted":
            mean, variance = posterior.fit_moments(samples, self.sigma, variance)
        linear = (samples - mean).mul_(self._shrinkage(variance)).add_(mean)
        if self.detector == "map":
            return linear.round_().clamp_(0, self.top)

        table = posterior.uniform_table(self.width, self.clients, self.sigma)
        if self.prior == "fitted":
            table = posterior.fit_table(table, samples, self.sigma, mean, variance)
        return posterior.estimate(table, samples, linear, self.sigma, self.detector == "mmse")

    def margin(self) -> float:
        """Return the largest noise that cannot change any decision; 0 or less if there is none."""
        if self.detector == "ml" or self.sigma < 0.01:
            return 0.5
        if self.detector == "mmse" or self.prior == "fitted":
            return 0.0
        if self.detector == "map":
            shrinkage = self._shrinkage(prior_variance(self.width, self.clients))
            return 0.5 - (self.top - 1) / 2 * (1 / shrinkage - 1)
        return _exact_margin(self)

    def _shrinkage(self, variance: float) -> float:
        """Return the factor by which a normal prior pulls a sample towards its mean."""
        return variance / (variance + self.sigma**2)


@lru_cache(maxsize=16)
def _exact_boundaries(receiver: SliceReceiver) -> np.ndarray:
    snr_db = max(receiver.snr_db, _checks.LOWEST_SNR_DB)
    return theory.boundaries(receiver.width, receiver.clients, snr_db, "map-exact")


@lru_cache(maxsize=256)
def _exact_margin(receiver: SliceReceiver) -> float:
    midpoints = np.arange(receiver.top) + 0.5
    return 0.5 - float(np.abs(_exact_boundaries(receiver) - midpoints).max())
