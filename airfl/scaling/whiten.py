"""The default scaling: rotate peaked values into near-normal ones."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from airfl import _checks
from airfl._rows import by_rows
from airfl.scaling.base import (
    SCALAR_BITS,
    Scaling,
    Signal,
    divisors,
    normal_sample,
    relative_levels,
)
from airfl.scaling.reports import check_scale_bits, reported_scales
from airfl.scaling.rotation import Rotation
from airfl.scaling.values import ClientValues


@dataclass(frozen=True, kw_only=True)
class Whiten(Scaling):
    """All clients apply the same seeded rotation, and share one scale.

    Client k sends U·w_k·x_k/u, where U is orthogonal. The rotation is linear, so the sum survives
    it, and the receiver multiplies by u·Uᵀ. The unit u is the largest RMS of any client's rotation
    block, so that a sparse update cannot overload one block. Digital schemes clip at a multiple
    of u, and analog is scaled by the largest RMS of a whole client.

    Parameters
    ----------
    scale_bits : int, optional
        Each client reports its scale in so many bits, from 4 to 16, in place of a float's 32. It
        rounds up on a grid of 200/(2^b − 2) dB, so the power limit holds and at most that much
        of it is unused: 0.8 dB with 8 bits. The grid covers an RMS from 10⁻⁷ to 10³. If the
        loudest client is outside it, all send the float as well. The exception to the limit is
        a `Digital` slice of several bits, whose power can rise as its values shrink.

    Examples
    --------
    >>> import airfl, torch
    >>> radio = airfl.Analog(1), airfl.Channel(10)
    >>> airfl.aggregate(torch.ones(10, 600), *radio, scaling=airfl.Whiten(scale_bits=8)).side_bits
    80
    """

    scale_bits: int | None = None

    def __post_init__(self) -> None:
        _checks.store_optional(self, scale_bits=check_scale_bits)

    def __repr__(self) -> str:
        options = "" if self.scale_bits is None else f"scale_bits={self.scale_bits}"
        return f"{type(self).__name__}({options})"

    def signal(self, values: ClientValues, weights: Tensor, generator: torch.Generator) -> Signal:
        rotation = Rotation(values, generator)
        block_powers, magnitude = _block_powers(values, rotation)
        block_powers *= weights[:, None] ** 2

        if self.scale_bits is None:
            unit = magnitude * float(block_powers.max().sqrt())
            client_rms = magnitude * rotation.mean_power(block_powers).sqrt()
            side_bits = SCALAR_BITS
        else:
            # One short report sets the unit, and also stands for the client's RMS.
            loudest_blocks = magnitude * block_powers.amax(dim=1).sqrt()
            client_rms, side_bits = reported_scales(loudest_blocks, self.scale_bits)
            unit = float(client_rms.max())
        levels = relative_levels(client_rms, unit)

        divisor = divisors(unit, weights, values)
        blocks = values.frames(rotation.cuts())
        return Signal(
            frames=map(partial(_rotated, divisor=divisor, rotation=rotation), blocks),
            length=rotation.length,
            unit=unit,
            centre=0.0,
            gaussian=True,
            rms=max(levels),
            side_bits=side_bits,
            frame=rotation.frame,
            sample=partial(normal_sample, levels, rotation.length, values),
            levels=levels,
            restore=rotation.inverse,
        )


def _rotated(block: Tensor, divisor: Tensor, rotation: Rotation) -> Tensor:
    """Return U·x/divisor, and overwrite `block`, (clients, n). `divisor` is (clients, 1).

    A few clients go at a time, so that their rows stay in the cache from step to step.
    """

    def of_few_clients(rows: Tensor, their_divisor: Tensor) -> Tensor:
        return rotation.forward(rows.div_(their_divisor))

    return by_rows(of_few_clients, block, divisor, out=block, few_calls=True)


def _block_powers(values: ClientValues, rotation: Rotation) -> tuple[Tensor, float]:
    """Return each block's mean square of x/magnitude, (clients, blocks), and that magnitude.

    The magnitude is 1, unless the squares would leave the range of float32.
    """
    powers = values.per_client(rotation.block_powers)
    if 1e-24 < powers.max() < 1e24:
        return powers, 1.0
    magnitude = float(values.bounds.abs().max()) or 1.0
    return values.per_client(lambda rows: rotation.block_powers(rows / magnitude)), magnitude
