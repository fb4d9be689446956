"""What a scaling is, and what it hands to a scheme."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from airfl.scaling.values import ClientValues

SCALAR_BITS = 32


@dataclass(frozen=True)
class Signal:
    """Normalized, weighted values, ready to send.

    The weighted sum is `restore(unit·Σ frames + centre·Σ weights)`, summing over clients.
    """

    frames: Iterator[Tensor]  # each (clients, n); every n but the last is even
    length: int
    unit: float
    centre: float
    gaussian: bool  # near normal with RMS at most 1; otherwise the range is −1 … 1
    rms: float  # what analog takes as the strongest client's RMS
    side_bits: int  # sent by each client to agree on the scale
    frame: int  # values in a frame
    levels: tuple[float, ...] = ()  # each client's RMS, where the scaling has measured it
    restore: Callable[[Tensor], Tensor] = lambda estimate: estimate


class Scaling(ABC):
    """A linear map, shared by all clients, from real values to what a scheme expects."""

    @abstractmethod
    def signal(self, values: ClientValues, weights: Tensor, generator: torch.Generator) -> Signal:
        """Normalize `values`. `weights` is (clients,) in (0, 1]; both are on the CPU."""


def divisors(unit: float, weights: Tensor, values: ClientValues) -> Tensor:
    """Return unit/weights as a column; dividing by it is safe at any magnitude, zero included."""
    column = (unit / weights).clamp_(min=torch.finfo(values.dtype).tiny)[:, None]
    return column.to(values.dtype).to(values.device)
