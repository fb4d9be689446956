"""Posterior estimates of a slice sum from a tabulated prior, and fitting that prior."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from airfl.theory.prior import log_prior, prior_variance

_REACH = 7  # noise standard deviations
_FIT_ITERATIONS = 25
_WINDOW_ENTRIES = 2**20


@dataclass(frozen=True)
class PriorTable:
    """A prior over bins of `stride` sums: each bin's centre and its log probability."""

    stride: int
    points: Tensor
    logs: Tensor

    def window(self, centres: Tensor, sigma: float) -> Tensor:
        """Return the bins, (samples, count), that noise could have carried to each centre."""
        count = min(len(self.points), 2 * math.ceil(_REACH * sigma / self.stride) + 2)
        first = (centres / self.stride).floor().long() - count // 2 + 1
        steps = torch.arange(count, device=centres.device)
        return first.clamp_(0, len(self.points) - count)[:, None] + steps


@lru_cache(maxsize=16)
def uniform_table(width: int, clients: int, sigma: float) -> PriorTable:
    """Return Lemma 1's prior, with sums merged where neither noise nor prior tells them apart."""
    logs = log_prior(width, clients)
    stride = max(1, int(min(sigma, math.sqrt(prior_variance(width, clients))) / 4))
    starts = np.arange(0, len(logs), stride)
    centres = (starts + np.minimum(starts + stride, len(logs)) - 1) / 2
    merged = np.logaddexp.reduceat(logs, starts)
    return PriorTable(stride, torch.from_numpy(centres), torch.from_numpy(merged))


def fit_moments(samples: Tensor, sigma: float, assumed_variance: float) -> tuple[float, float]:
    """Return the mean and variance of the sums, with the known noise taken out."""
    if samples.numel() < 2:
        return float(samples.mean()), assumed_variance
    total = float(samples.var())
    # A variance below the error of its own estimate is not evidence of a constant.
    doubt = total * math.sqrt(2 / samples.numel())
    return float(samples.mean()), max(total - sigma**2, doubt, 1e-6)


def fit_table(
    bins: PriorTable, samples: Tensor, sigma: float, mean: float, variance: float
) -> PriorTable:
    """Return the prior over `bins` that best explains `samples`, by expectation maximization.

    It starts from the normal fit, which also stays in as a few pseudo-samples a bin, so that a
    short block cannot rule out sums that it happens not to hold.
    """
    cells, counts = torch.unique((samples.flatten() * (4 / sigma)).round(), return_counts=True)
    seen, counts = cells.cpu().double() * (sigma / 4), counts.cpu().double()
    window = bins.window(seen, sigma)
    likelihood = torch.softmax(-((seen[:, None] - bins.points[window]) ** 2) / (2 * sigma**2), 1)
    used, window = torch.unique(window, return_inverse=True)
    spread = max(variance, bins.stride**2 / 4)
    normal = torch.softmax(-((bins.points - mean) ** 2) / (2 * spread), dim=0)
    pseudo_counts = normal * (6 * math.sqrt(spread) / bins.stride) + 1e-9
    mass = normal[used] + 1e-3 / len(normal)
    for _ in range(_FIT_ITERATIONS):
        joint = likelihood * mass[window]
        shares = joint * (counts / joint.sum(dim=1))[:, None]
        mass = pseudo_counts[used].index_add_(0, window.flatten(), shares.flatten())
    return replace(bins, logs=pseudo_counts.index_copy_(0, used, mass).log_())


def estimate(
    table: PriorTable, samples: Tensor, guesses: Tensor, sigma: float, mean: bool
) -> Tensor:
    """Return each sample's posterior mean, or else its mode, searching around `guesses`."""
    points, logs = table.points.to(samples), table.logs.to(samples)
    rows = max(1, _WINDOW_ENTRIES // table.window(guesses.flatten()[:1], sigma).shape[1])
    results = []
    for seen, near in zip(
        samples.flatten().split(rows), guesses.flatten().split(rows), strict=True
    ):
        window = table.window(near, sigma)
        candidates = points[window]
        # The log likelihood relative to the guess, which stays small however strong the noise.
        offsets = candidates - near[:, None]
        scores = logs[window] + offsets * ((seen - near)[:, None] - offsets / 2) / sigma**2
        if mean:
            results.append(near + (scores.softmax(dim=1) * offsets).sum(dim=1))
        else:
            results.append(candidates.gather(1, scores.argmax(dim=1, keepdim=True))[:, 0].round())
    return torch.cat(results).view_as(samples)
