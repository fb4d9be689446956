"""What a planner may know of imperfect inversion: its statistics, and never its draws."""

from functools import lru_cache

import numpy as np
import torch

from airfl.channel.blocks import draw_blocks
from airfl.channel.policies import Floats, Policy
from airfl.channel.settings import Channel
from airfl.link.layout import Layout
from airfl.link.stretch import Stretch
from airfl.theory.distortion import EDGES, Distortion

_GRID_DRAWS = 64  # a grid draws its offsets once, whatever its length


def distortion_of(
    channel: Channel, seats: tuple[int, ...], slots: int, weights: Floats
) -> Distortion:
    """Return one speaker's E|gain − 1|², from draws of the channel under a seed of their own."""
    if isinstance(channel.power_control, Policy):  # which may use the weights, and may change
        return _sampled(channel, seats, slots, weights)
    return _known(channel, seats, slots)


@lru_cache(maxsize=256)
def _known(channel: Channel, seats: tuple[int, ...], slots: int) -> Distortion:
    return _sampled(channel, seats, slots, np.ones(len(seats)))


def _sampled(channel: Channel, seats: tuple[int, ...], slots: int, weights: Floats) -> Distortion:
    layout, draws, count = Layout(slots, 1), 1, 4096 if channel.antennas == 1 else 512
    count = max(64, min(count, 2**20 // len(seats)))
    if channel.ofdm:
        layout = Layout(slots, channel.ofdm.pilot_interval // slots)
        draws, count = _GRID_DRAWS, channel.ofdm.subcarriers
    by_slot, repeated = [], []
    for rng in np.random.default_rng(0).spawn(draws):
        blocks = draw_blocks(channel, seats, weights, range(count), layout.symbols, rng)
        heard = np.flatnonzero(blocks.speaking.any(axis=0))
        if not len(heard):
            continue
        like = torch.empty(0, device="cpu")
        stretch = Stretch(blocks, heard, layout, len(heard) * layout.span, like)
        due = blocks.speaking[:, heard].repeat(layout.pairs, axis=1)
        errors = np.stack([stretch.gains([slot]).numpy() for slot in range(slots)][::-1]) - due
        leaked = (
            0
            if blocks.leakage is None
            else blocks.leakage[:, heard].sum(axis=0).repeat(layout.pairs)
        )
        by_slot.append(((np.abs(errors) ** 2).sum(axis=1) + leaked) / due.sum(axis=0))
        repeated.append(
            ((np.abs(errors.mean(axis=0)) ** 2).sum(axis=0) + leaked / slots) / due.sum(axis=0)
        )
    if not by_slot:
        return Distortion()
    ranked = np.sort(np.hstack(by_slot), axis=1)
    size = ranked.shape[1]
    edges = np.minimum((np.array(EDGES) * size).astype(int), size - 1)
    classes = [
        ranked[:, a : max(b, a + 1)].mean(axis=1)
        for a, b in zip(edges, (*edges[1:-1], size), strict=False)
    ]
    return Distortion(
        tuple(map(tuple, np.transpose(classes).tolist())), float(np.hstack(repeated).mean())
    )
