"""Digital AirComp with even slices: one bit a slot, and at least six bits."""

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
    return OverTheAir(base, airfl.Digital(slots=slots), channel, compression=compression, seed=seed)
