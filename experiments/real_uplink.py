"""Does digital survive a real uplink? The best scheme by SNR and frequency offset."""

from itertools import product
from statistics import median

import torch
from common import Experiment, measure, real_updates, show

import airfl
from airfl.lab.report import ranking

SCHEMES = {
    "analog": airfl.Analog(),
    "digital": airfl.Digital(),
    "hybrid": airfl.Hybrid(),
    "adaptive": airfl.Adaptive(),
    "coded": airfl.Coded(),
}
OFFSETS_HZ = (0, 25, 50, 100, 200, 350, 1000)
# What a link has beside the frequency offset: its grid's options, and its channel's.
LINKS: dict[str, tuple[dict, dict]] = {
    "TDL-C300, every fade inverted": ({}, {}),
    "the same, a pilot every 6 symbols": ({"pilot_interval": 6}, {}),
    "the same, a pilot every 48 symbols": ({"pilot_interval": 48}, {}),
    "TDL-C300, 8 antennas, power-limited": ({}, {"antennas": 8, "power_control": "weakest"}),
    "the same, 100 ns, 10 Hz of Doppler, estimates at -20 dB": (
        {"timing_ns": 100, "doppler_hz": 10},
        {"antennas": 8, "power_control": "weakest", "estimation_error": 0.01},
    ),
}


def best(x: torch.Tensor, channel: airfl.Channel, draws: int) -> str:
    """Return the best scheme, its median NMSE, and its lead over analog. A tie goes to analog."""
    errors = {
        name: median(measure(x, scheme, channel, 1, first_seed=seed)[0] for seed in range(draws))
        for name, scheme in SCHEMES.items()
    }
    name = next(name for name in errors if errors[name] < min(errors.values()) + 0.3)
    leads = (errors["analog"] - errors[own] for own in (name, "digital"))
    return "{} {:.0f} ({:+.0f}, {:+.0f})".format(name, errors[name], *leads)


if __name__ == "__main__":
    experiment = Experiment(__file__, __doc__)
    quick = experiment.quick
    x, snrs = real_updates()[:, -20_000:], (15,) if quick else (5, 15, 25)
    for title, (grid, options) in list(LINKS.items())[: 1 if quick else None]:
        rows = []
        for offset in OFFSETS_HZ[:: 6 if quick else 1]:
            ofdm = airfl.OFDM(profile="tdl-c300", cfo_hz=offset, **grid)
            channels = (airfl.Channel(snr, ofdm=ofdm, **options) for snr in snrs)
            rows.append((offset, *(best(x, channel, 1 if quick else 7) for channel in channels)))
        header = ("± Hz", *(f"{snr} dB" for snr in snrs))
        show(f"{title}: best scheme, NMSE (its lead, digital's lead) in dB", header, rows)

    results = experiment.compare(**{"sweep": {"channel.ofdm.cfo_hz": [100]}} if quick else {})
    rows = []
    for point, label in product(results.axes["channel.ofdm.cfo_hz"], results.config["schemes"][1:]):
        place = {"channel.ofdm.cfo_hz": point}
        costs = (ranking.cost_of(results, label, snr, place) for snr in results.config["snr"])
        rows.append((point, label, *(f"{cost.airtime_to_target_s.mean:.2f}" for cost in costs)))
    show("Airtime to the target (s)", ("± Hz", "scheme", *map(str, results.config["snr"])), rows)
