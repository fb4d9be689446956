"""Analog AirComp with repetition."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from airfl import _checks, phy
from airfl._rows import by_rows
from airfl.channel import Link
from airfl.schemes.base import Scheme
from airfl.theory.errors import analog_nmse


@dataclass(frozen=True)
class Analog(Scheme):
    """Send each pair of values as one symbol, `slots` times, and average. NMSE is 1/(L·K·γ)."""

    slots: int = 6

    def __post_init__(self) -> None:
        _checks.store(self, slots=_checks.whole("slots", self.slots, 1, _checks.MAX_SLOTS))

    def transmit(self, values: Tensor, link: Link) -> Tensor:
        return send_analog(values, link, self.slots, 1 / (math.sqrt(2) * link.rms))

    def predict(self, clients: int, snr_db: float, gaussian: bool = False) -> float:
        return analog_nmse(self.slots, clients, snr_db)


def send_analog(values: Tensor, link: Link, slots: int, amplitude: float) -> Tensor:
    """Return the estimated sum of (clients, n), sent `slots` times as amplitude·values."""

    def send_symbols(piece: Tensor, link: Link) -> Tensor:
        symbols = phy.pack(piece * amplitude)[:, None].expand(-1, slots, -1)
        return phy.unpack(link.send(symbols).mean(dim=0), piece.shape[1]) / amplitude

    if not link.fast:
        return link.in_pieces(send_symbols, values)
    uses = slots * ((values.shape[1] + 1) // 2)
    link.charge(uses, energies(values) * slots * amplitude**2)
    # The mean of L repetitions carries one Gaussian noise of 1/L the variance.
    deviation = math.sqrt(10 ** (-link.snr_db / 10) / (2 * slots)) / amplitude
    noise = torch.empty_like(values[0]).normal_(generator=link.noise)
    return values.sum(dim=0).add_(noise, alpha=deviation)


def energies(values: Tensor) -> Tensor:
    """Return Σ x² for each client, (clients,) in float64 on the CPU."""
    return by_rows(lambda rows: rows.square().sum(dim=1), values).cpu().double()
