"""A receiver with many antennas, for clients that know nothing of their channels.

After Amiri, Duman, Gündüz, Kulkarni and Poor, "Blind Federated Edge Learning" (IEEE Transactions on
Wireless Communications 20(8), 2021). The built-in `combiner="blind"` leaves it to many antennas to
average the fades out. This receiver solves for the best linear combiner from the same estimates.
"""

import math
from dataclasses import dataclass

import torch

import airfl
from airfl import phy


@dataclass(frozen=True)
class LinearReceiver(airfl.Scheme):
    """Estimate the symbols as (HᴴH + σ²I)⁻¹·Hᴴ·y, and add them up. Use `power_control="none"`.

    Zero forcing leaves σ²I out. It is unbiased, with a mean error of σ²·K/(N − K) for K clients and
    N antennas under Rayleigh fading.
    """

    zero_forcing: bool = False

    def transmit(self, values: torch.Tensor, link: airfl.Link) -> torch.Tensor:
        amplitude = 1 / (math.sqrt(2) * link.rms)
        heard = link.send(phy.pack(values * amplitude)[:, None], combine=False)[:, 0]
        h = link.estimates.permute(1, 2, 0)  # (pairs, antennas, clients)
        gram = h.mH @ h
        if not self.zero_forcing:
            gram.diagonal(dim1=1, dim2=2).add_(link.noise[:, None])
        symbols = torch.linalg.solve(gram, h.mH @ heard.T[..., None])
        return phy.unpack(symbols.sum(dim=(1, 2)), values.shape[1]) / amplitude
