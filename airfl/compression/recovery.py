"""A random projection with orthonormal rows, and the recovery of a sparse vector from it."""

import math

import torch
from torch import Tensor

from airfl.scaling.rotation import Rotation
from airfl.scaling.values import ClientValues

_MOST_ITERATIONS = 150
_BINS, _OCTAVES = 1024, 64  # of r²/τ, from 2^−8 up


class Projection:
    """The share `ratio` of a shuffled `Whiten` rotation's rows, for vectors like `like`."""

    def __init__(self, like: Tensor, ratio: float, generator: torch.Generator) -> None:
        self._rotation = Rotation(ClientValues.of(like[None]), generator)
        length = self._rotation.length
        count = min(length, 2 * math.ceil(ratio * length / 2))
        self._order = torch.randperm(len(like), generator=generator, device="cpu").to(like.device)
        self._rows = torch.randperm(length, generator=generator, device="cpu")[:count].to(
            like.device
        )
        self.ratio = count / length

    def forward(self, x: Tensor) -> Tensor:
        """Return A·x: (n,) gives (m,)."""
        shuffled = x.index_select(0, self._order)[None]
        blocks = [self._rotation.forward(cut(shuffled))[0] for cut in self._rotation.cuts()]
        return torch.cat(blocks).index_select(0, self._rows)

    def backward(self, y: Tensor) -> Tensor:
        """Return Aᵀ·y: (m,) gives (n,)."""
        shuffled = self._rotation.inverse(
            y.new_zeros(self._rotation.length).index_copy_(0, self._rows, y)
        )
        return torch.empty_like(shuffled).index_copy_(0, self._order, shuffled)


def recover(y: Tensor, projection: Projection) -> Tensor:
    """Estimate x from y ≈ A·x by orthogonal approximate message passing.

    With δ = m/n, r = x + Aᵀ(y − A·x)/δ is the truth plus near-normal noise of variance τ. Each
    entry is shrunk to its posterior mean, and the next x is that mean less its slope times r.
    """
    estimate, share, scale = projection.backward(y), projection.ratio, float(y.abs().max())
    if share == 1 or not scale:
        return estimate
    y, x, least, stalls = y / scale, torch.zeros_like(estimate), math.inf, 0
    for _ in range(_MOST_ITERATIONS):
        residual = y - projection.forward(x)
        noise = max(float(residual.square().mean()) * (1 / share - 1), 1e-30)
        stalls = 0 if noise < 0.995 * least else stalls + 1
        if stalls == 3:
            break
        noisy = projection.backward(residual).div_(share).add_(x)
        mean, slope = _posterior_mean(noisy, noise)
        if noise < least:
            # A posterior mean falls short of the truth by its own variance, slope·τ. Clients take
            # what they sent as delivered, so that loss of step is put back.
            estimate = mean * (
                1 + slope * noise / max(float(mean.square().mean()), slope * noise / 9, 1e-37)
            )
            least = noise
        x = (mean - slope * noisy).div_(1 - slope)
    return estimate * scale


def _posterior_mean(noisy: Tensor, noise: float) -> tuple[Tensor, float]:
    """Return it with its mean slope, under a mixture of zero and normals fitted to `noisy`."""
    per_octave = _BINS // _OCTAVES
    bins = noisy.square().div_(noise).log2_().add_(8).mul_(per_octave).clamp_(0, _BINS - 1).long()
    counts = bins.bincount(minlength=_BINS).cpu().double()
    squares = 2 ** ((torch.arange(_BINS, dtype=torch.float64, device="cpu") + 0.5) / per_octave - 8)
    variances = 3.0 ** torch.arange(
        36, dtype=torch.float64, device="cpu"
    )  # of r/√τ; the first is x = 0
    likelihood = (-squares[:, None] / (2 * variances) - variances.log() / 2).softmax(dim=1)
    prior = torch.ones_like(variances)
    for _ in range(40):
        prior = prior * (likelihood.T @ (counts / (likelihood @ prior))) + 1e-9
    posterior = torch.nn.functional.normalize(likelihood * prior, p=1, dim=1, eps=1e-300)
    kept = 1 - 1 / variances
    shrink = posterior @ kept
    slopes = shrink + squares * (posterior @ kept**2 - shrink**2)
    return noisy * shrink.to(noisy)[bins], min(float(counts @ slopes / counts.sum()), 0.99)
