"""The running account of one aggregation: channel uses, energy, side information, plans."""

from collections import Counter
from collections.abc import Hashable

import torch


class Ledger:
    """Totals that links add to. Per-client tensors are float64, on the CPU."""

    def __init__(self, clients: int) -> None:
        self.channel_uses = 0.0
        self.energy = torch.zeros(clients, dtype=torch.float64)
        self.transmit_energy = torch.zeros(clients, dtype=torch.float64)
        # Symbols in which each client may speak: all of them, except under TDMA.
        self.turns = torch.zeros(clients, dtype=torch.float64)
        self.side_bits = 0
        self.plans: Counter[Hashable] = Counter()
