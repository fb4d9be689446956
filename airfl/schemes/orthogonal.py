"""Orthogonal access: the baseline in which clients take turns."""

from dataclasses import dataclass

from torch import Tensor

from airfl import _checks, phy
from airfl.channel.link import Link, capacity
from airfl.schemes.base import Scheme
from airfl.theory.quantizer import best_clip, quantizer_error


@dataclass(frozen=True)
class Orthogonal(Scheme):
    """Quantize to `bits`, and send by TDMA without errors at log₂(1 + γ) bits a symbol.

    It takes K·M·B/log₂(1 + γ) channel uses. Its power is that of a Gaussian codebook, 1 while a
    client holds the channel, and is the one power in airfl that is assumed rather than measured.
    """

    bits: int = 6

    def __post_init__(self) -> None:
        bits = _checks.whole("bits", self.bits, 1, _checks.MAX_BITS)
        # Under fading, blocks hold as many values as they would under one-bit slices.
        _checks.store(self, bits=bits, slots=bits)

    def transmit(self, values: Tensor, link: Link) -> Tensor:
        limit = best_clip(self.bits) if link.gaussian else 1.0
        total = link.take_turns(phy.quantize(values, self.bits, -limit, limit), self.bits)
        if link.clients << self.bits <= 2**23:  # exact in float32, which every device has
            total = total.to(values.dtype)
        return phy.dequantize(total, self.bits, -limit, limit, link.clients)

    def predict(self, clients: int, snr_db: float, gaussian: bool = False) -> float:
        return quantizer_error(self.bits, best_clip(self.bits) if gaussian else None)

    def channel_uses(self, values: int, clients: int, snr_db: float) -> float:
        return clients * values * self.bits / capacity(snr_db)
