"""A majority vote by energies, which needs no knowledge of the channel."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

from torch import Tensor

from airfl import _checks
from airfl.link import Link
from airfl.scaling import Scaling
from airfl.schemes.base import Scheme
from airfl.schemes.energy import energy_difference
from airfl.schemes.sign import ballots, step_scaling
from airfl.theory.errors import fsk_nmse


@dataclass(frozen=True)
class FSKVote(Scheme):
    """Send amplitude √2 on one of two symbols, by the sign; the one with more energy wins.

    Under Rayleigh fading, minus wins with chance (2K₋ + σ²)/(2K + 2σ²), and `predict` assumes
    that. A pair of values takes four slots. `step` and the result are as for `SignVote`.
    """

    step: float | None = None
    slots: int = field(default=4, init=False, repr=False)
    channel_access: ClassVar[str] = "energies"

    def __post_init__(self) -> None:
        _checks.store_optional(self, step=_checks.positive)

    def transmit(self, values: Tensor, link: Link) -> Tensor:
        link.record(replace(self, step=link.unit or None))
        return energy_difference(2 * ballots(values, link), link).sign_() * link.weight

    def predict(self, clients: int, snr_db: float, gaussian: bool = False) -> float:
        if self.step is not None:
            raise NotImplementedError("with a step, the error depends on the size of the values")
        return fsk_nmse(clients, snr_db, gaussian)

    @property
    def own_scaling(self) -> Scaling:
        return step_scaling(self.step)
