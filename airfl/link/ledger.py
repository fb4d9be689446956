"""The running account of one round: channel uses, airtime, energy, side information, plans."""

from collections import Counter
from collections.abc import Hashable

import numpy as np


class Ledger:
    """Totals that links add to. Energies are in symbols of unit power, one total a client."""

    def __init__(self, clients: int) -> None:
        self.channel_uses = 0.0
        self.pilot_uses = 0.0  # and whatever else keeps the band without carrying values
        self.energy = np.zeros(clients)
        self.transmit_energy = np.zeros(clients)
        # Symbols in which each client may speak: all of them, except under TDMA.
        self.turns = np.zeros(clients)
        self.side_bits = 0
        self.plans: Counter[Hashable] = Counter()
        self.values = self.lost_values = self.blocks = self.failed_blocks = 0
        self.silent_values = np.zeros(clients)
        self.snrs_db: list[np.ndarray] = []
