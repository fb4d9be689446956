"""Integer slices under perfect inversion, where the receiver sees only each slice's sum.

This has the distribution of modulate, superpose and detect, without the symbols.
"""

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np
import torch
from scipy import special
from torch import Tensor

from airfl.phy.detection import SliceReceiver
from airfl.phy.fast import lane_dtype, slice_sum

# Beyond this margin, in noise deviations, drawing only the harmful noise is the cheaper way.
_SPARSE_MARGIN = 1.7


def received_total(
    indices: Tensor,
    receivers: Sequence[SliceReceiver],
    dtype: torch.dtype,
    generator: torch.Generator,
    calm: Tensor | None,
) -> Tensor:
    """Return the assembled sum û, (values,), of indices (clients, values) in `lane_dtype`.

    `receivers` holds each slot's decision rule, least significant first. The result is the exact
    sum of the indices, plus each slot's detection errors at that slot's weight. `calm`, (values,)
    and at most 1, is the true deviation of the noise over the one that the receivers assume.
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
            _add_rare_errors(total, indices, shifts, receiver, generator, calm)
            continue
        for below in shifts:
            sums = slice_sum(indices, below, width).to(dtype)
            noise = torch.empty_like(sums).normal_(std=receiver.sigma, generator=generator)
            noisy = (
                noise.add_(sums) if calm is None else torch.addcmul(sums, noise, calm, out=noise)
            )
            total.add_(receiver.decide(noisy).sub_(sums), alpha=1 << below)
    return total


def _add_rare_errors(
    total: Tensor,
    indices: Tensor,
    shifts: range,
    receiver: SliceReceiver,
    generator: torch.Generator,
    calm: Tensor | None,
) -> None:
    """Add the detection errors of slots that share `receiver`, drawing only harmful noise.

    Noise inside the receiver's margin changes nothing. A binomial number of samples get noise
    from the normal tail beyond it, which has the same distribution as drawing all of it.
    """
    chance = math.erfc(receiver.margin() / receiver.sigma / math.sqrt(2))
    rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator, device="cpu")))
    trials = len(shifts) * len(total)
    hit = rng.choice(trials, rng.binomial(trials, chance), replace=False, shuffle=False)
    if not len(hit):
        return
    slots, columns = np.divmod(hit, len(total))
    below = shifts.start + slots * shifts.step
    sums = ((indices.numpy().take(columns, axis=1) >> below) & ((1 << receiver.width) - 1)).sum(0)
    size = special.ndtri((1 - rng.random(len(hit))) * chance / 2) * receiver.sigma
    if calm is not None:
        size *= calm.numpy()[columns]
    noisy = torch.from_numpy(sums + np.copysign(size, rng.random(len(hit)) - 0.5))
    errors, out = (receiver.decide(noisy).numpy() - sums) * (1 << below), total.numpy()
    np.add.at(out, columns, errors.astype(out.dtype))
