"""Clients take turns, with as many bits a value as the others have slots."""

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
    return OverTheAir(
        base, airfl.Orthogonal(bits=slots), channel, compression=compression, seed=seed
    )
