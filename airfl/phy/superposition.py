"""The multiple-access channel after inversion: a sum, and noise added once at the receiver."""

import torch
from torch import Tensor

from airfl import _checks


def superpose(symbols: Tensor, snr_db: float | Tensor, generator: torch.Generator) -> Tensor:
    """Return r = Σ m[k] + z, with z ~ CN(0, 1/γ): complex (clients, ...) gives (...).

    γ is one unit-power client's received power over the complex noise variance; half of that
    variance falls on each of I and Q. A tensor `snr_db` broadcasts against the result.
    """
    if not symbols.is_complex():
        raise TypeError(f"symbols must be complex; see airfl.phy.pack (got {symbols.dtype})")
    if not isinstance(snr_db, Tensor):
        snr_db = _checks.snr("snr_db", snr_db)
    total = symbols.sum(dim=0)
    noise = torch.randn(total.shape, dtype=total.dtype, device=total.device, generator=generator)
    return total + noise * 10 ** (-snr_db / 20)
