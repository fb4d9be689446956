"""Scalings by one shared number, with no rotation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from airfl import _checks
from airfl._rows import empty
from airfl.scaling.base import (
    SAMPLE_LENGTH,
    SCALAR_BITS,
    Scaling,
    Signal,
    divisors,
    relative_levels,
)
from airfl.scaling.values import ClientValues, frame_length


@dataclass(frozen=True)
class FixedRange(Scaling):
    """A range that all parties know beforehand: the paper's x_min and x_max.

    Client k sends w_k·(x_k − c)/u, with the centre c = (low + high)/2 and the unit
    u = (high − low)/2. No scale is reported. Digital schemes clip whatever lies outside the range.
    Analog sends it unclipped, and `Result.power` shows the cost.

    Parameters
    ----------
    low, high : float
        The range of the values before weighting.
    """

    low: float = -1.0
    high: float = 1.0

    def __post_init__(self) -> None:
        low = _checks.number("low", self.low)
        high = _checks.number("high", self.high)
        if high <= low:
            raise ValueError(f"high must be above low (got low={low:g}, high={high:g})")
        _checks.store(self, low=low, high=high)

    def signal(self, values: ClientValues, weights: Tensor, generator: torch.Generator) -> Signal:
        # Halving first keeps the widest ranges from overflowing.
        centre = self.low / 2 + self.high / 2
        unit = self.high / 2 - self.low / 2
        return range_signal(values, weights, centre, unit, side_bits=0)


@dataclass(frozen=True)
class MinMax(Scaling):
    """The range from the least to the greatest value of any client, measured on each call.

    Client k sends w_k·(x_k − c)/u, where c is the middle of that range and u = max w_k·|x_k − c|.
    Each client reports its two extremes. Nothing is clipped, but on peaked data, such as model
    updates, most of the range is empty.
    """

    def signal(self, values: ClientValues, weights: Tensor, generator: torch.Generator) -> Signal:
        centre = float(values.bounds.min() / 2 + values.bounds.max() / 2)
        farthest = (values.bounds - centre).abs().amax(dim=1)  # (clients,)
        unit = float((farthest * weights).max())
        return range_signal(values, weights, centre, unit, side_bits=2 * SCALAR_BITS)


@dataclass(frozen=True)
class RMS(Scaling):
    """The largest RMS of any client's weighted values is the unit, as in most papers.

    Client k sends w_k·x_k/u, with u = max w_k·‖x_k‖/√n for n values. Analog does as well as under
    `Whiten`. Digital schemes take the values for normal ones, and so clip the peaks of a real
    update.
    """

    def signal(self, values: ClientValues, weights: Tensor, generator: torch.Generator) -> Signal:
        client_rms = values.norms() * weights / math.sqrt(values.size)
        unit = float(client_rms.max())
        levels = relative_levels(client_rms, unit)
        signal = range_signal(values, weights, 0.0, unit, side_bits=SCALAR_BITS)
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
    """Return the signal w_k·(x_k − centre)/unit, taken to be uniform from −1 to 1."""
    length = frame_length(values.clients, longest=2**17)
    divisor = divisors(unit, weights, values)
    needs_division = unit != 1 or bool((weights != 1).any())

    def frames() -> Iterator[Tensor]:
        starts = range(0, values.size, length)
        spans = [slice(start, min(start + length, values.size)) for start in starts]
        for frame in values.frames([partial(_columns, span) for span in spans]):
            if centre:
                frame = frame - centre
            if needs_division:
                frame = torch.div(frame, divisor, out=empty(frame.shape, frame.dtype, frame.device))
            yield frame

    return Signal(
        frames=frames(),
        length=values.size,
        unit=unit,
        centre=centre,
        gaussian=False,
        rms=1 / math.sqrt(3),
        side_bits=side_bits,
        frame=length,
        sample=partial(_even_sample, values, centre, divisor),
    )


def _columns(span: slice, rows: Tensor) -> Tensor:
    return rows[:, span]


def _even_sample(values: ClientValues, centre: float, divisor: Tensor) -> Tensor:
    """Return evenly spaced normalized values, (clients, m), scaled to each client's true RMS."""
    count = min(values.size, SAMPLE_LENGTH)
    columns = torch.arange(count, device=values.device) * values.size // count
    parts = []
    for clients, rows in values.groups():
        normalized = (rows - centre).div_(divisor[clients]).double()
        sample = normalized[:, columns] + 1e-100  # so that a sample of zeros can be scaled too
        power_ratio = normalized.square().mean(dim=1) / sample.square().mean(dim=1)
        parts.append(sample * power_ratio.sqrt()[:, None])
    return torch.cat(parts).to(values.dtype)
