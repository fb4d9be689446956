"""Analog AirComp with repetition."""

import math
from dataclasses import dataclass

from torch import Tensor

from airfl import _checks
from airfl.link import Link
from airfl.schemes.base import Scheme
from airfl.theory.errors import analog_nmse


@dataclass(frozen=True)
class Analog(Scheme):
    """Send each pair of values as one symbol, `slots` times, and average. NMSE is 1/(L·K·γ)."""

    slots: int = 6

    def __post_init__(self) -> None:
        _checks.store(self, slots=_checks.whole("slots", self.slots, 1, _checks.MAX_SLOTS))

    def transmit(self, values: Tensor, link: Link) -> Tensor:
        return link.send_analog(values, self.slots, 1 / (math.sqrt(2) * link.rms))

    def predict(self, clients: int, snr_db: float, gaussian: bool = False) -> float:
        return analog_nmse(self.slots, clients, snr_db)
