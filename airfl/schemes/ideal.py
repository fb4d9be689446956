"""The exact sum: the baseline with no radio."""

from dataclasses import dataclass

from torch import Tensor

from airfl.link import Link
from airfl.schemes.base import Scheme


@dataclass(frozen=True)
class Ideal(Scheme):
    """The exact sum. It ignores channel and scaling, and reports no channel uses and no power."""

    def transmit(self, values: Tensor, link: Link) -> Tensor:
        return values.sum(dim=0)

    def predict(self, clients: int, snr_db: float, gaussian: bool = False) -> float:
        return 0.0

    def channel_uses(self, values: int, clients: int, snr_db: float) -> float:
        return 0
