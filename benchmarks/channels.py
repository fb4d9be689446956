"""Fading, imperfect inversion, OFDM, antennas and coding, each beside the plain channel.

Ten clients, 2^20 values, `Whiten`, and a received SNR of about 10 dB.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from measure import Targets, extra_bytes, median_seconds

import airfl
from airfl.channel.combining import max_min
from airfl.lab.settings.catalog import SCHEMES

PLAIN = airfl.Channel(10)
_FADING = partial(airfl.Channel, fading="rayleigh")
_MOVING = airfl.OFDM(profile="tdl-c300", cfo_hz=50, doppler_hz=10)
# Each channel, and the most times the plain channel's time that it may take.
FADING, IMPERFECT, GRID = 2.5, 3.5, 6
CHANNELS = {
    "full inversion": (_FADING(10), FADING),
    "truncated": (_FADING(10, power_control="truncated"), FADING),
    "weakest": (_FADING(21.6, power_control="weakest"), FADING),  # whose median level is −11.6 dB
    "phase error": (airfl.Channel(10, phase_error_deg=2), IMPERFECT),
    "estimation error": (_FADING(10, power_control="truncated", estimation_error=1e-3), IMPERFECT),
    "OFDM, offsets": (airfl.Channel(10, ofdm=airfl.OFDM(cfo_hz=50, timing_ns=10)), GRID),
    "OFDM, Doppler": (airfl.Channel(10, ofdm=_MOVING, power_control="truncated"), GRID),
}


def prepare(scheme: airfl.Scheme, channel: airfl.Channel, values: int) -> Callable[[], object]:
    x = torch.randn(10, values, generator=torch.Generator().manual_seed(0))
    airfl.aggregate(x[:, : 2**16], scheme, channel, seed=0)  # plans are not working memory
    return partial(airfl.aggregate, x, scheme, channel, seed=0)


def against_plain(targets: Targets) -> None:
    for kind in SCHEMES.values():
        if (scheme := kind()) == airfl.Ideal():
            continue
        jobs = {name: prepare(scheme, own, 2**20) for name, (own, _) in CHANNELS.items()}
        seconds = median_seconds(jobs | {"plain": prepare(scheme, PLAIN, 2**20)}, repeats=3)
        print(f"{type(scheme).__name__}: {1e3 * seconds['plain']:.0f} ms on the plain channel")
        for name, (_, limit) in CHANNELS.items():
            targets.at_most(f"{name} / plain", seconds[name] / seconds["plain"], limit)


def growth(targets: Targets) -> None:
    for name, values in (("estimation error", 2**24), ("OFDM, Doppler", 2**22)):
        setup, sizes, more = (airfl.Digital(), CHANNELS[name][0]), (2**20, values), values >> 20
        jobs = {str(n): prepare(*setup, n) for n in sizes}
        small, large = median_seconds(jobs, repeats=3).values()
        targets.at_most(
            f"{name}: time a value, at {more} times the size", large / small / more, 1.5
        )
        small, large = (extra_bytes(prepare, *setup, n) for n in sizes)
        targets.at_most(f"{name}: memory a value, likewise", large / small / more, 1.5)


def coding(targets: Targets) -> None:
    for snr_db in (5, 10, 20):
        jobs = {
            str(s): prepare(s, airfl.Channel(snr_db), 2**20)
            for s in (airfl.Coded(), airfl.Hybrid())
        }
        coded, hybrid = median_seconds(jobs, repeats=3).values()
        targets.at_most(f"Coded / Hybrid at {snr_db} dB", coded / hybrid, 20)
    # Any scheme holds the estimate twice, rotated and restored.
    small, large = (extra_bytes(prepare, airfl.Coded(), PLAIN, n) - 8 * n for n in (2**20, 2**22))
    targets.at_most("Coded: memory beside the estimate, 2^22 / 2^20 values", large / small, 1.5)


def combiner(targets: Targets) -> None:
    channels = np.random.default_rng(0).normal(size=(20, 500, 16)).view(complex)
    seconds = median_seconds({"max-min": partial(max_min, channels)}, repeats=3)["max-min"]
    targets.at_most("max-min, 20 clients and 8 antennas: ms a block", 1e3 * seconds / 500, 2)
    paths = np.random.default_rng(0).normal(size=(10, 300, 1, 82)).view(complex)
    for blocks in (300, 1):
        job = partial(
            airfl.Surface().max_min, paths[:, :blocks, :, 0], paths[:, :blocks, :, 1:] / 10
        )
        taken = 1e3 * median_seconds({"surface": job}, repeats=5)["surface"] / blocks
        targets.at_most(f"surface of 40 elements, {blocks} block(s): ms a block", taken, 5)


if __name__ == "__main__":
    checked = Targets()
    for part in (against_plain, growth, coding, combiner):
        part(checked)
    checked.finish()
