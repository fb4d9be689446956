"""A scale that is fixed beforehand, so that it tells nothing of the values."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from airfl.scaling.base import Scaling, Signal, normal_sample
from airfl.scaling.ranges import range_signal
from airfl.scaling.values import ClientValues


@dataclass(frozen=True)
class Bounded(Scaling):
    """For updates of at most `norm`, whose weighted sum carries noise of deviation `noise`.

    All clients add equal shares of that noise. The unit is the most RMS that any can then have.
    """

    norm: float
    noise: float = 0.0

    def signal(self, values: ClientValues, weights: Tensor, generator: torch.Generator) -> Signal:
        powers = (self.norm * weights) ** 2 / values.size + self.noise**2 / values.clients
        unit = math.sqrt(powers.max())
        levels = tuple((powers.sqrt() / unit).tolist())
        sample = partial(normal_sample, levels, values.size, values)
        signal = range_signal(values, weights, 0.0, unit, side_bits=0)
        return replace(signal, gaussian=True, rms=1.0, levels=levels, sample=sample)
