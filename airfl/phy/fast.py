"""The fast path. Under perfect inversion the receiver sees only each slice's integer sum.

These functions have the distribution of modulate, superpose and detect, without the symbols.
"""

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np
import torch
from scipy import special
from torch import Tensor

from airfl.phy.detection import SliceReceiver
from airfl.phy.modulation import spacing
from airfl.phy.slicing import bits_below

# Beyond this margin, in noise deviations, drawing only the harmful noise is the cheaper way.
_SPARSE_MARGIN = 1.7


def lane_dtype(slices: Sequence[int], clients: int) -> torch.dtype:
    """Return the narrowest integer that holds both an index and any slice's sum over clients."""
    largest = max((1 << sum(slices)) - 1, ((1 << max(slices)) - 1) * clients)
    lanes = (torch.uint8, torch.int16, torch.int32, torch.int64)
    return next(dtype for dtype in lanes if largest <= torch.iinfo(dtype).max)


def received_total(
    indices: Tensor,
    receivers: Sequence[SliceReceiver],
    dtype: torch.dtype,
    generator: torch.Generator,
) -> Tensor:
    """Return the assembled sum û, (values,), of indices (clients, values) in `lane_dtype`.

    `receivers` holds each slot's decision rule, least significant first. The result is the exact
    sum of the indices, plus each slot's detection errors at that slot's weight.
    """
    bits = sum(receiver.width for receiver in receivers)
    wide = lane_dtype((bits,), len(indices))
    total = indices.to(wide).sum(dim=0, dtype=wide).to(dtype)
    shift = 0
    for receiver, alike in groupby(receivers):
        width = receiver.width
        shifts = range(shift, shift + width * len(list(alike)), width)
        shift = shifts.stop
        if receiver.sigma == 0:
            continue
        if receiver.margin() > _SPARSE_MARGIN * receiver.sigma and indices.device.type == "cpu":
            _add_rare_errors(total, indices, shifts, receiver, generator)
            continue
        for below in shifts:
            sums = slice_sum(indices, below, width).to(dtype)
            noisy = torch.empty_like(sums).normal_(std=receiver.sigma, generator=generator)
            total.add_(receiver.decide(noisy.add_(sums)).sub_(sums), alpha=1 << below)
    return total


def slice_sum(indices: Tensor, shift: int, width: int) -> Tensor:
    """Sum one slice over clients: (clients, values) in `lane_dtype` gives (values,).

    Several values share a 64-bit word. No lane can overflow, so no carry reaches its neighbour.
    """
    values, lanes = indices.shape[1], 8 // indices.element_size()
    if values % lanes:
        indices = torch.nn.functional.pad(indices, (0, -values % lanes))
    words = indices.flatten().view(torch.int64).view(len(indices), -1)
    mask = indices.new_full((lanes,), (1 << width) - 1).view(torch.int64)
    return (words >> shift).bitwise_and_(mask).sum(dim=0).view(indices.dtype)[:values]


def slice_energies(indices: Tensor, slices: Sequence[int]) -> Tensor:
    """Return Σ|symbol|² at unit slot power, (clients, slots) on the CPU, in float64."""
    clients, values = indices.shape
    energies = torch.full((clients, len(slices)), values / 2, dtype=torch.float64)
    for slot, (shift, width) in enumerate(zip(bits_below(slices), slices, strict=True)):
        if width > 1:  # 4-QAM has a constant envelope
            top = (1 << width) - 1
            squares = ((indices >> shift) & top).float().sub_(top / 2).square_().sum(dim=1)
            energies[:, slot] = squares.cpu().double() * spacing(width) ** 2
    return energies


def _add_rare_errors(
    total: Tensor,
    indices: Tensor,
    shifts: range,
    receiver: SliceReceiver,
    generator: torch.Generator,
) -> None:
    """Add the detection errors of slots that share `receiver`, drawing only harmful noise.

    Noise inside the receiver's margin changes nothing. A binomial number of samples get noise
    from the normal tail beyond it, which has the same distribution as drawing all of it.
    """
    chance = math.erfc(receiver.margin() / receiver.sigma / math.sqrt(2))
    rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
    trials = len(shifts) * len(total)
    hit = rng.choice(trials, rng.binomial(trials, chance), replace=False, shuffle=False)
    if not len(hit):
        return
    slots, columns = np.divmod(hit, len(total))
    below = shifts.start + slots * shifts.step
    sums = ((indices.numpy().take(columns, axis=1) >> below) & ((1 << receiver.width) - 1)).sum(0)
    size = special.ndtri((1 - rng.random(len(hit))) * chance / 2) * receiver.sigma
    noisy = torch.from_numpy(sums + np.copysign(size, rng.random(len(hit)) - 0.5))
    errors, out = (receiver.decide(noisy).numpy() - sums) * (1 << below), total.numpy()
    np.add.at(out, columns, errors.astype(out.dtype))
