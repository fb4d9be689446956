"""Lay values out over fading blocks, and group those that the receiver treats alike."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from airfl.channel.link import Link
from airfl.channel.power import draw_blocks
from airfl.channel.settings import Channel


class Schedule:
    """One aggregation's fading blocks. A block holds all slots of ⌊coherence/slots⌋ pairs."""

    def __init__(
        self, channel: Channel, slots: int, length: int, weights: Tensor, rng: np.random.Generator
    ) -> None:
        if channel.coherence < slots:
            raise ValueError(
                f"coherence must be at least the scheme's {slots} slots, so that the same clients "
                f"send every slot of a value (got {channel.coherence})"
            )
        self._span = 2 * (channel.coherence // slots)
        count = math.ceil(length / self._span)
        self._blocks = draw_blocks(channel, len(weights), count, rng)
        self._sizes = np.minimum(self._span, length - self._span * np.arange(count))
        self._speakers = self._blocks.speaking.sum(axis=0)
        self._weight = torch.from_numpy(weights.numpy() @ self._blocks.speaking)
        snr_db = self._blocks.snr_db
        known_snr_db = snr_db if (snr_db == snr_db[0]).all() else np.floor(snr_db)
        self._states, self._state_of_block = np.unique(
            np.stack([self._speakers, known_snr_db], axis=1), axis=0, return_inverse=True
        )

    def links(self, plain: Link, start: int, frame: Tensor) -> Iterator[tuple[Tensor, Link]]:
        """Yield (columns of the frame, their link), one for each number of speakers and SNR."""
        block = torch.arange(start, start + frame.shape[1]) // self._span
        state = torch.from_numpy(self._state_of_block.ravel())[block]
        for index in state.unique().tolist():
            columns = torch.nonzero(state == index)[:, 0]
            speakers, snr_db = self._states[index].tolist()
            link = replace(
                plain,
                clients=int(speakers),
                snr_db=snr_db,
                weight=self._weight[block[columns]].to(frame),
                fast=False,
                blocks=self._blocks,
                block_of_pair=block[columns[0::2]],
            )
            yield columns.to(frame.device), link

    @property
    def silent_share(self) -> Tensor:
        """The share of the values for which each client was silent, (clients,)."""
        return torch.from_numpy(~self._blocks.speaking @ self._sizes / self._sizes.sum())

    @property
    def lost_values(self) -> int:
        """How many values fell in blocks in which nobody spoke."""
        return int(self._sizes[self._speakers == 0].sum())

    @property
    def snr_db(self) -> float:
        """The median received SNR over the blocks."""
        return float(np.median(self._blocks.snr_db))
