"""Integer slices under perfect inversion, where the receiver sees only each slice's sum.

This has the distribution of modulate, superpose and detect, without the symbols. Noise inside the
receiver's margin changes nothing. Where little falls outside it, only those samples are drawn, from
the normal tail, which has the same distribution as drawing all of them.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import special
from torch import Tensor

from airfl.phy.detection import SliceReceiver
from airfl.phy.fast import lane_dtype, slice_sum

# Beyond this margin, in noise deviations, drawing only the harmful noise is the cheaper way.
SPARSE_MARGIN = 1.7

Kind = TypeVar("Kind")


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
    widths = [receiver.width for receiver in receivers]
    total = exact_total(indices, widths, dtype)
    for receiver, shifts in runs(receivers, widths):
        if receiver.sigma == 0:
            continue
        if receiver.margin() > SPARSE_MARGIN * receiver.sigma and indices.device.type == "cpu":
            chance = math.erfc(receiver.margin() / receiver.sigma / math.sqrt(2))
            rng, trials = rng_from(generator), len(shifts) * len(total)
            hit = rng.choice(trials, rng.binomial(trials, chance), replace=False, shuffle=False)
            slots, columns = np.divmod(hit, len(total))
            tail = tails(np.full(len(hit), chance), rng) * receiver.sigma
            if calm is not None:
                tail *= calm.numpy()[columns]
            add_rare_errors(total, indices, shifts, slots, columns, tail, receiver.decide)
            continue
        for below in shifts:
            sums = slice_sum(indices, below, receiver.width).to(dtype)
            noise = torch.empty_like(sums).normal_(std=receiver.sigma, generator=generator)
            noisy = (
                noise.add_(sums) if calm is None else torch.addcmul(sums, noise, calm, out=noise)
            )
            total.add_(receiver.decide(noisy).sub_(sums), alpha=1 << below)
    return total


def exact_total(indices: Tensor, widths: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Return the sum of indices (clients, values), which have slices of `widths`, in `dtype`."""
    wide = lane_dtype((sum(widths),), len(indices))
    total = indices.new_empty(indices.shape[1], dtype=dtype)
    for part, own in zip(total.split(2**17), indices.split(2**17, dim=1), strict=True):
        part.copy_(own.to(wide).sum(dim=0, dtype=wide))  # the wider copy stays in cache
    return total


def runs(kinds: Sequence[Kind], widths: Sequence[int]) -> Iterator[tuple[Kind, range]]:
    """Yield the kind of each run of like slots, and the bits below each slot of the run."""
    shift = 0
    for (kind, width), alike in groupby(zip(kinds, widths, strict=True)):
        shifts = range(shift, shift + width * len(list(alike)), width)
        shift = shifts.stop
        yield kind, shifts


def rng_from(generator: torch.Generator) -> np.random.Generator:
    """Return a NumPy generator that follows from a torch one."""
    return np.random.default_rng(int(torch.randint(2**62, (), generator=generator, device="cpu")))


def tails(chances: NDArray[np.float64], rng: np.random.Generator) -> NDArray[np.float64]:
    """Draw a standard normal from each two-sided tail that has the given chance."""
    size = special.ndtri((1 - rng.random(len(chances))) * chances / 2)
    return np.copysign(size, rng.random(len(chances)) - 0.5)


def add_rare_errors(
    total: Tensor,
    indices: Tensor,
    shifts: range,
    slots: NDArray[np.int_],
    columns: NDArray[np.int_],
    noise: NDArray[np.float64],
    decide: Callable[[Tensor], Tensor],
) -> None:
    """Add the errors that `noise` causes in single samples, each in a column and a run's slot."""
    hit, out = indices.numpy().take(columns, axis=1), total.numpy()
    below, mask = shifts.start + slots * shifts.step, (1 << shifts.step) - 1
    sums = ((hit >> below.astype(hit.dtype)) & mask).sum(axis=0, dtype=hit.dtype)
    errors = (decide(torch.from_numpy(sums + noise)).numpy() - sums) * (1 << below)
    np.add.at(out, columns, errors.astype(out.dtype))
