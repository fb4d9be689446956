"""Analog AirComp, each symbol repeated in every slot."""

from flwr.serverapp.strategy import Strategy

import airfl
from airfl.flower import OverTheAir


def build(
    base: Strategy,
    channel: airfl.Channel,
    slots: int,
    seed: int,
    compression: airfl.Compression | None = None,
) -> Strategy:
    return OverTheAir(base, airfl.Analog(slots), channel, compression=compression, seed=seed)
