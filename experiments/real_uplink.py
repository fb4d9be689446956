"""Does digital survive a real uplink? Every scheme may trade slots for pilots."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np
import torch
from common import Experiment, measure, real_updates, show

import airfl
from airfl.lab.report import tables
from airfl.lab.report.results import Estimate

SCHEMES: dict[str, Callable[[int], airfl.Scheme]] = {
    "analog": airfl.Analog,
    "hybrid": airfl.Hybrid,
    "digital": lambda slots: airfl.Digital(bits=6, slots=slots),
}
# Slots, and symbols between pilots. None takes more airtime than the first, under either pilot.
CHOICES = ((6, 12), (5, 5), (3, 3), (1, 1))
# What a link has beside the frequency offset: its grid's options, and its estimation error.
_MOVING = {"timing_ns": 100, "doppler_hz": 10}
LINKS: dict[str, tuple[dict, float]] = {
    "offset alone": ({}, 0),
    "real, downlink pilot": (_MOVING, 0.01),
    "real, sounding": (_MOVING | {"sounding": True}, 0.01),
}


def best_of(
    x: torch.Tensor, name: str, channel: airfl.Channel, draws: int
) -> tuple[int, np.ndarray]:
    """Return a scheme's best slots, picked on draws of their own, and its NMSE in dB by draw."""

    def errors(choice: tuple[int, int], seeds: range) -> np.ndarray:
        assert channel.ofdm
        own = replace(channel, ofdm=replace(channel.ofdm, pilot_interval=choice[1]))
        return np.array([measure(x, SCHEMES[name](choice[0]), own, 1, s)[0] for s in seeds])

    trials = range(1000, 1001 + draws // 5)
    choice = min(CHOICES[: 1 + draws], key=lambda own: errors(own, trials).mean())
    return choice[0], errors(choice, range(draws))


def row(x: torch.Tensor, link: str, snr_db: float, offset_hz: float, draws: int) -> list[str]:
    """Return each scheme's NMSE and slots, and Hybrid's lead over analog, draw by draw."""
    grid, error = LINKS[link]
    ofdm = airfl.OFDM(profile="tdl-c300", cfo_hz=offset_hz, **grid)
    channel = airfl.Channel(
        snr_db, ofdm=ofdm, antennas=8, power_control="weakest", estimation_error=error
    )
    found = {name: best_of(x, name, channel, draws) for name in SCHEMES}
    lead = Estimate.of((found["analog"][1] - found["hybrid"][1]).tolist())
    cells = [f"{errors.mean():.1f} ({slots})" for slots, errors in found.values()]
    return [link, f"{snr_db:g}", f"{offset_hz:g}", *cells, tables.interval(lead, "+z.1f")]


if __name__ == "__main__":
    experiment = Experiment(__file__, __doc__)
    places: list[tuple[str, int, int]] = list(product(LINKS, [15], (0, 100, 350, 1000)))
    places += product(["real, sounding"], (5, 25), [100])
    updates = real_updates()[:, -10_000:]
    if experiment.quick:
        places = places[:1]
    rows = [row(updates, *place, 1 if experiment.quick else 15) for place in places]
    header = ("Link", "SNR", "± Hz", *SCHEMES, "Hybrid's lead")
    show("Mean NMSE in dB, at each scheme's best (slots)", header, rows)
    experiment.compare(**{"sweep": {"channel.ofdm.cfo_hz": [100]}} if experiment.quick else {})
