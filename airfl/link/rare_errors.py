"""The quick path's one shortcut: draw only the noise that can change a decision.

Under perfect inversion a sample is a lattice point plus noise, and noise inside the receiver's
margin is rounded away. Where little falls outside it, only those samples are drawn, from the
normal tail. That has the same distribution as drawing them all.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np
import torch
from scipy import special
from torch import Tensor

from airfl.phy.detection import SliceReceiver
from airfl.phy.fast import Sliced

_LEAST_MARGIN = 1.7  # in deviations of the noise; below it, drawing all noise is quicker


def slices_with(sliced: Sliced, receivers: Sequence[SliceReceiver]) -> dict[int, SliceReceiver]:
    """Return the receivers whose errors are rare, by the index of their slice."""
    first = Sliced(sliced.indices[:, :4096], sliced.slices, sliced.dtype)
    rules = (r.facing(first.sum(i), r.sigma) if r.wary else r for i, r in enumerate(receivers))
    rare = {i: r for i, r in enumerate(rules) if r.margin() > _LEAST_MARGIN * r.sigma}
    return rare if sliced.indices.is_cpu else {}


def add(
    total: Tensor,
    sliced: Sliced,
    receivers: Mapping[int, SliceReceiver],
    deviations: Sequence[np.ndarray],
    span: int,
    generator: torch.Generator,
) -> None:
    """Add the errors of `receivers` to the sum of indices, (n,).

    `deviations` holds each slice's true noise in each block of `span` values. It is at most the
    one that the receiver assumes, so the tail that is drawn covers every harmful sample.
    """
    for receiver, run in groupby(receivers, receivers.__getitem__):
        if not receiver.sigma:
            continue
        alike, chance = list(run), math.erfc(receiver.margin() / receiver.sigma / math.sqrt(2))
        rng = np.random.default_rng(
            int(torch.randint(2**62, (), generator=generator, device="cpu"))
        )
        trials = len(alike) * len(total)
        hits = rng.choice(trials, rng.binomial(trials, chance), replace=False, shuffle=False)
        which, columns = np.divmod(hits, len(total))
        size = special.ndtri((1 - rng.random(len(hits))) * chance / 2)
        noise = (
            np.copysign(size, rng.random(len(hits)) - 0.5) * deviations[alike[0]][columns // span]
        )
        shifts = np.array([sliced.places[index][0] for index in alike])[which]
        sums = sliced.sums_at(columns, shifts, receiver.width)
        errors = (receiver.decide(torch.from_numpy(sums + noise)).numpy() - sums) * (1 << shifts)
        np.add.at(total.numpy(), columns, errors.astype(total.numpy().dtype))
