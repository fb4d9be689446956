"""The default scaling: rotate peaked values into near-normal ones."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from airfl.scaling.base import SCALAR_BITS, Scaling, Signal, divisors, normal_sample
from airfl.scaling.rotation import Rotation
from airfl.scaling.values import ClientValues


@dataclass(frozen=True)
class Whiten(Scaling):
    """All clients apply the same seeded rotation, and share one scale.

    The rotation is linear, so the sum survives it. Analog is scaled by the largest client RMS.
    Digital schemes clip at a level that their plan sets, in units of the largest RMS of any
    client's rotation block, so that a sparse update cannot overload one block.
    """

    def signal(self, values: ClientValues, weights: Tensor, generator: torch.Generator) -> Signal:
        rotation = Rotation(values, generator)
        guard, powers = 1.0, values.per_client(rotation.block_powers)
        if not 1e-24 < powers.max() < 1e24:  # squares have left the range of float32
            guard = float(values.bounds.abs().max()) or 1.0
            powers = values.per_client(lambda rows: rotation.block_powers(rows / guard))
        powers *= weights[:, None] ** 2
        unit = guard * float(powers.max().sqrt())
        own = rotation.mean_power(powers).sqrt().tolist()
        levels = tuple(guard * level / unit if unit else 1.0 for level in own)

        column = divisors(unit, weights, values)
        frames = (rotation.forward(block.div_(column)) for block in values.frames(rotation.cuts()))
        return Signal(
            frames,
            rotation.length,
            unit,
            0.0,
            True,
            max(levels),
            SCALAR_BITS,
            rotation.frame,
            partial(normal_sample, levels, rotation.length, values),
            levels,
            rotation.inverse,
        )
