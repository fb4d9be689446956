"""Scalings by one shared number, with no rotation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from airfl import _checks
from airfl._rows import empty
from airfl.scaling.base import SAMPLE_LENGTH, SCALAR_BITS, Scaling, Signal, divisors
from airfl.scaling.values import ClientValues, frame_length


@dataclass(frozen=True)
class FixedRange(Scaling):
    """A range that all parties know beforehand: the paper's x_min and x_max.

    It applies to the values before weighting. Digital schemes clip whatever lies outside it;
    analog sends it unclipped, and `Result.power` shows the cost.
    """

    low: float = -1.0
    high: float = 1.0

    def __post_init__(self) -> None:
        low, high = _checks.number("low", self.low), _checks.number("high", self.high)
        if high <= low:
            raise ValueError(f"high must be above low (got low={low:g}, high={high:g})")
        _checks.store(self, low=low, high=high)

    def signal(self, values: ClientValues, weights: Tensor, generator: torch.Generator) -> Signal:
        centre, unit = self.low / 2 + self.high / 2, self.high / 2 - self.low / 2
        return range_signal(values, weights, centre, unit, side_bits=0)


@dataclass(frozen=True)
class MinMax(Scaling):
    """The range from the least to the greatest value of any client, measured on each call.

    Nothing is clipped, but on peaked data, such as model updates, most of the range is empty.
    """

    def signal(self, values: ClientValues, weights: Tensor, generator: torch.Generator) -> Signal:
        centre = float(values.bounds.min() / 2 + values.bounds.max() / 2)
        unit = float(((values.bounds - centre).abs().amax(dim=1) * weights).max())
        return range_signal(values, weights, centre, unit, side_bits=2 * SCALAR_BITS)


@dataclass(frozen=True)
class RMS(Scaling):
    """The largest RMS of any client's weighted values is the unit, as in most papers.

    Analog does as well as under `Whiten`. Digital schemes take the values for normal ones, and so
    clip the peaks of a real update.
    """

    def signal(self, values: ClientValues, weights: Tensor, generator: torch.Generator) -> Signal:
        sizes = values.norms() * weights / math.sqrt(values.size)
        unit = float(sizes.max())
        levels = tuple((sizes / unit).tolist()) if unit else (1.0,) * len(sizes)
        signal = range_signal(values, weights, 0.0, unit, SCALAR_BITS)
        return replace(signal, gaussian=True, rms=1.0, levels=levels)


@dataclass(frozen=True)
class MeanMagnitude(Scaling):
    """The clients' weighted mean of |x| as the unit: the default step of `SignVote`."""

    def signal(self, values: ClientValues, weights: Tensor, generator: torch.Generator) -> Signal:
        magnitudes = values.per_client(lambda rows: rows.abs().mean(dim=1))
        unit = float(magnitudes @ weights / weights.sum())
        return range_signal(values, weights, 0.0, unit, side_bits=SCALAR_BITS)


def range_signal(
    values: ClientValues, weights: Tensor, centre: float, unit: float, side_bits: int
) -> Signal:
    """Return the signal weights[k]·(x[k] − centre)/unit."""
    length = frame_length(values.clients, longest=2**17)
    cuts = [
        partial(torch.narrow, dim=1, start=start, length=min(length, values.size - start))
        for start in range(0, values.size, length)
    ]
    column = divisors(unit, weights, values)
    unchanged = unit == 1 and bool((weights == 1).all())

    def frames() -> Iterator[Tensor]:
        for frame in values.frames(cuts):
            centred = frame - centre if centre else frame
            room = None if unchanged else empty(frame.shape, frame.dtype, frame.device)
            yield centred if unchanged else torch.div(centred, column, out=room)

    def sample() -> Tensor:
        parts, count = [], min(values.size, SAMPLE_LENGTH)
        columns = torch.arange(count, device=values.device) * values.size // count
        for which, rows in values.groups():
            whole = (rows - centre).div_(column[which]).double()
            some = whole[:, columns] + 1e-100  # so that a sample of zeros can be scaled too
            ratio = whole.square().mean(dim=1) / some.square().mean(dim=1)
            parts.append(some * ratio.sqrt()[:, None])
        return torch.cat(parts).to(values.dtype)

    rms = 1 / math.sqrt(3)
    return Signal(frames(), values.size, unit, centre, False, rms, side_bits, length, sample)
