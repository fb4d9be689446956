"""`Link`: a scheme's access to the channel for one frame of values."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from airfl import phy
from airfl.channel.ledger import Ledger
from airfl.channel.power import Blocks

_PIECE_ENTRIES = 2**18


@dataclass(frozen=True)
class Link:
    """What a scheme may know about the channel, and `send`, which also keeps the account.

    Attributes
    ----------
    clients : int
        How many clients speak. `send` mutes the others, whose rows a scheme need not know.
    snr_db : float
        The received SNR. Where it moves from block to block, it is rounded down to a whole dB.
    gaussian : bool
        True under `Whiten`: values are near normal, with an RMS of at most 1. False under a range
        scaling: the range is −1 to 1.
    rms : float
        The RMS at which analog symbols reach unit power.
    generator : torch.Generator
        For any randomness of the scheme's own.
    """

    clients: int
    snr_db: float
    gaussian: bool
    rms: float
    generator: torch.Generator
    # The rest serves airfl's own schemes, and is not public.
    unit: float
    weight: float | Tensor  # total weight of those who speak, for each value
    fast: bool  # the channel is a plain sum with noise, so symbols may be skipped
    noise: torch.Generator
    ledger: Ledger
    blocks: Blocks | None = None
    block_of_pair: Tensor | None = None

    def send(self, symbols: Tensor) -> Tensor:
        """Superpose complex (clients, slots, pairs), and return the noisy sum, (slots, pairs).

        Pair n must carry values 2n and 2n + 1, as `airfl.phy.pack` lays them out.
        """
        clients = len(self.ledger.energy)
        if symbols.ndim != 3 or len(symbols) != clients or not symbols.is_complex():
            raise ValueError(
                f"symbols must be complex, with shape ({clients}, slots, pairs) "
                f"(got {symbols.dtype}, {tuple(symbols.shape)})"
            )
        energy = (symbols.real.square() + symbols.imag.square()).sum(dim=1)
        uses = symbols.shape[1] * symbols.shape[2]
        if self.blocks is None or self.block_of_pair is None:
            self.charge(uses, energy.sum(dim=1))
            return phy.superpose(symbols, self.snr_db, self.noise)

        if symbols.shape[2] != len(self.block_of_pair):
            raise ValueError(
                f"under fading, symbols must have {len(self.block_of_pair)} pairs, one for every "
                f"two values (got {symbols.shape[2]})"
            )
        used, position = torch.unique_consecutive(self.block_of_pair, return_inverse=True)
        which = used.numpy()
        by_block = torch.zeros(clients, len(used), dtype=torch.float64)
        by_block.index_add_(1, position, energy.cpu().double())
        self.charge(
            uses,
            (by_block * torch.from_numpy(self.blocks.speaking[:, which])).sum(dim=1),
            (by_block * torch.from_numpy(self.blocks.cost[:, which])).sum(dim=1),
        )
        position = position.to(symbols.device)
        gain = torch.from_numpy(self.blocks.gain[:, which]).to(symbols).index_select(1, position)
        snr_db = torch.from_numpy(self.blocks.snr_db[which]).to(energy)[position]
        return phy.superpose(symbols * gain[:, None], snr_db, self.noise)

    def send_side_information(self, bits: int) -> None:
        """Count `bits` from each client that travel reliably, outside the superposition."""
        self.ledger.side_bits += bits * len(self.ledger.energy)

    def take_turns(self, payload: Tensor, bits: int) -> Tensor:
        """Deliver integers (clients, values) of `bits` bits by TDMA at capacity; return the sum."""
        if self.blocks is None or self.block_of_pair is None:
            turns = torch.full_like(self.ledger.turns, payload.shape[1] * bits)
            offered = turns = spent = turns / capacity(self.snr_db)
        else:
            which = self.block_of_pair.repeat_interleave(2)[: payload.shape[1]].numpy()
            speaking = torch.from_numpy(self.blocks.speaking[:, which])
            rates = torch.log2(1 + 10 ** (torch.from_numpy(self.blocks.snr_db[which]) / 10))
            offered, turns = (bits / rates).sum(), (speaking * (bits / rates)).sum(dim=1)
            spent = torch.from_numpy(self.blocks.cost[:, which]) @ (bits / rates)
            payload = payload * speaking.to(payload.device)
        self.ledger.channel_uses += float(turns.sum())
        self.ledger.turns += offered
        self.ledger.energy += turns
        self.ledger.transmit_energy += spent
        return payload.sum(dim=0)

    def charge(self, uses: float, energy: Tensor, transmit_energy: Tensor | None = None) -> None:
        """Account for `uses` shared symbols on which the clients spent `energy`, (clients,)."""
        self.ledger.channel_uses += uses
        self.ledger.turns += uses
        self.ledger.energy += energy.cpu()
        self.ledger.transmit_energy += energy.cpu() if transmit_energy is None else transmit_energy

    def record_plan(self, plan: Hashable, values: Tensor) -> None:
        """Note that `plan` carried `values`."""
        self.ledger.plans[plan] += values.shape[1]

    def in_pieces(self, send: Callable[[Tensor, "Link"], Tensor], values: Tensor) -> Tensor:
        """Call `send` on a few columns at a time, since symbols take far more room than values."""
        pairs = max(512, _PIECE_ENTRIES // (2 * len(values)))
        results = []
        for index, piece in enumerate(values.split(2 * pairs, dim=1)):
            blocks = self.block_of_pair
            if blocks is not None:
                blocks = blocks[index * pairs : (index + 1) * pairs]
            results.append(send(piece, replace(self, block_of_pair=blocks)))
        return torch.cat(results)


def capacity(snr_db: float) -> float:
    """Return log₂(1 + γ), in bits a symbol."""
    return math.log1p(10 ** (snr_db / 10)) / math.log(2)
