"""Coded AirComp: slices under an LDPC code, and the remainder in analog."""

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
    return OverTheAir(base, airfl.Coded(slots), channel, compression=compression, seed=seed)
