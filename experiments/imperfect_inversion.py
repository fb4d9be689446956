"""How much phase and channel-estimation error can digital take before analog wins again?"""

from typing import Any

from common import Experiment, measure, real_updates, show
from matplotlib.figure import Figure

import airfl

SNR_DB = 15
SCHEMES = {
    "analog": (airfl.Analog(), "#0072B2", "o-"),
    "digital": (airfl.Digital(), "#D55E00", "s--"),
    "adaptive": (airfl.Adaptive(), "#009E73", "^-."),
    "hybrid": (airfl.Hybrid(), "#CC79A7", "D:"),
}
# For each impairment: the axis label, its points, and the Channel argument at a point.
SWEEPS: dict[str, tuple[str, Any, Any]] = {
    "estimation_error": (
        "Estimation error variance (dB)",
        (-50, -45, -40, -35, -30, -28, -26, -24, -22, -20, -15, -10),
        lambda decibels: 10 ** (decibels / 10),
    ),
    "phase_error_deg": ("Phase error (degrees, RMS)", (0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 15), float),
}

if __name__ == "__main__":
    experiment = Experiment(__file__, __doc__)
    x, draws = real_updates(), 1 if experiment.quick else 10
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (name, (label, points, convert)) in zip(panels, SWEEPS.items(), strict=True):
        points = points[::8] if experiment.quick else points
        channels = [airfl.Channel(SNR_DB, **{name: convert(point)}) for point in points]
        columns = []
        for title, (scheme, colour, look) in SCHEMES.items():
            columns.append([measure(x, scheme, channel, draws)[0] for channel in channels])
            axes.plot(points, columns[-1], look, color=colour, label=title, markerfacecolor="none")
        axes.set_xlabel(label)
        axes.grid(alpha=0.25)
        show(f"NMSE (dB) by: {label}", ("", *SCHEMES), zip(points, *columns, strict=True))
    panels[0].set_ylabel(f"NMSE on real updates at {SNR_DB} dB (dB)")
    panels[0].legend(frameon=False)
    experiment.out.mkdir(parents=True, exist_ok=True)
    for suffix in ("png", "pdf"):
        figure.savefig(experiment.out / f"imperfect_inversion.{suffix}", dpi=130)
