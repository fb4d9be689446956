"""Does digital survive a real uplink? The best scheme by SNR and frequency offset."""

from dataclasses import replace
from itertools import product
from statistics import median
from typing import Any

import torch
from common import Experiment, measure, real_updates, show

import airfl
from airfl.lab.report import ranking

SCHEMES = {"digital": airfl.Digital(), "hybrid": airfl.Hybrid(), "adaptive": airfl.Adaptive()}
EIGHT_ANTENNAS = airfl.Channel(15, ofdm=airfl.OFDM(), antennas=8, power_control="weakest")
OFFSETS_HZ = (0, 25, 50, 100, 200, 350, 1000)
# What a link has beside the frequency offset: its grid's options, and its estimation error.
LINKS: dict[str, tuple[dict, float]] = {
    "A pilot every 12 symbols": ({}, 0),
    "A pilot every 6 symbols": ({"pilot_interval": 6}, 0),
    "A pilot every 48 symbols": ({"pilot_interval": 48}, 0),
    "12 symbols, 100 ns, 10 Hz of Doppler, estimates at -20 dB": (
        {"timing_ns": 100, "doppler_hz": 10},
        0.01,
    ),
}


def best(x: torch.Tensor, channel: airfl.Channel, ofdm: airfl.OFDM, draws: int) -> str:
    """Return the best scheme, its median NMSE, and the leads over the best analog, which wins ties.

    Analog may trade repeats for pilots: up to 5 slots after each pilot take less airtime than 6
    slots on any of these grids. Without that choice it loses only for having older pilots.
    """

    def error(scheme: airfl.Scheme, **grid: Any) -> float:
        own = replace(channel, ofdm=replace(ofdm, **grid))
        return median(measure(x, scheme, own, 1, first_seed=seed)[0] for seed in range(draws))

    errors = {"analog 6": error(airfl.Analog())}
    errors |= {f"analog {n}": error(airfl.Analog(n), pilot_interval=n) for n in (5, 3, 1)}
    analog = min(errors.values())
    errors = {name: own for name, own in errors.items() if own == analog}
    errors |= {name: error(scheme) for name, scheme in SCHEMES.items()}
    name = next(name for name in errors if errors[name] < min(errors.values()) + 0.3)
    leads = (analog - errors[own] for own in ("hybrid", "digital"))
    return "{} {:.0f} ({:+.0f}, {:+.0f})".format(name, errors[name], *leads)


if __name__ == "__main__":
    experiment = Experiment(__file__, __doc__)
    quick = experiment.quick
    x, snrs = real_updates()[:, -20_000:], (15,) if quick else (5, 15, 25)
    for title, (grid, estimation_error) in list(LINKS.items())[: 1 if quick else None]:
        rows, receiver = [], replace(EIGHT_ANTENNAS, estimation_error=estimation_error)
        for offset in OFFSETS_HZ[:: 6 if quick else 1]:
            ofdm = airfl.OFDM(profile="tdl-c300", cfo_hz=offset, **grid)
            channels = (replace(receiver, snr_db=snr) for snr in snrs)
            rows.append((offset, *(best(x, own, ofdm, 1 if quick else 5) for own in channels)))
        header = ("± Hz", *(f"{snr} dB" for snr in snrs))
        show(f"{title}: best scheme, NMSE (Hybrid's lead, Digital's) in dB", header, rows)

    results = experiment.compare(**{"sweep": {"channel.ofdm.cfo_hz": [100]}} if quick else {})
    rows = []
    for point, label in product(results.axes["channel.ofdm.cfo_hz"], results.config["schemes"][1:]):
        place = {"channel.ofdm.cfo_hz": point}
        costs = (ranking.cost_of(results, label, snr, place) for snr in results.config["snr"])
        rows.append((point, label, *(f"{cost.airtime_to_target_s.mean:.2f}" for cost in costs)))
    show("Airtime to the target (s)", ("± Hz", "scheme", *map(str, results.config["snr"])), rows)
