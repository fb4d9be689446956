"""The figures of a comparison. Bands and bars are 95% intervals over seeds."""

import math
import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator

from airfl.lab.report import style
from airfl.lab.report.results import Estimate, Results, Summary, round_airtime

_MOST_PANELS = 12


def accuracy_by_snr(results: Results) -> Figure:
    """Test accuracy after the last round."""
    figure, axes = _by_snr(results, lambda entry: entry.accuracy, "Final test accuracy")
    low, high = axes.get_ylim()
    axes.set_ylim(max(low, 0), min(high, 1))
    return figure


def nmse_by_snr(results: Results) -> Figure:
    """Error of the aggregated update, averaged over the rounds."""
    return _by_snr(results, lambda entry: entry.nmse_db, "NMSE of the aggregated update (dB)")[0]


def accuracy_by_round(results: Results) -> Figure:
    """Test accuracy after each round."""
    return _panels(results, by_airtime=False)


def accuracy_by_airtime(results: Results) -> Figure:
    """Test accuracy against the uplink's time so far, side information included."""
    return _panels(results, by_airtime=True)


FIGURES = {
    draw.__name__: draw
    for draw in (accuracy_by_snr, nmse_by_snr, accuracy_by_round, accuracy_by_airtime)
}


def _by_snr(
    results: Results, pick: Callable[[Summary], Estimate], label: str
) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.2, 3.9))
    axes, drawn = figure.subplots(), {}
    for scheme, look in _looks(results).items():
        entries = [entry for entry in results.summary if entry.scheme == scheme]
        if results.is_ideal(scheme):
            if entries and math.isfinite(level := pick(entries[0]).mean):
                axes.axhline(level, **look)
                drawn[scheme] = look
        elif entries:
            points = np.array([(entry.snr_db, *pick(entry)) for entry in entries])
            snrs, means, margins = np.where(np.isfinite(points), points, np.nan).T
            axes.plot(snrs, means, **look)
            axes.vlines(snrs, means - margins, means + margins, color=look["color"], linewidth=0.8)
            drawn[scheme] = look
    axes.set(xlabel="SNR (dB)", ylabel=label)
    _finish(figure, results, drawn)
    return figure, axes


def _panels(results: Results, by_airtime: bool) -> Figure:
    snrs = results.config["snr"]
    picked = np.linspace(0, len(snrs) - 1, min(len(snrs), _MOST_PANELS)).round().astype(int)
    rows = math.ceil(len(picked) / 4)
    columns = math.ceil(len(picked) / rows)
    figure = Figure(figsize=(max(5.5, 2.4 * columns + 0.6), 2.2 * rows + 1.1))
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False)
    for axes in grid.flat[len(picked) :]:
        axes.remove()
    for axes, index in zip(grid.flat, picked, strict=False):
        axes.set_title(f"{snrs[index]:g} dB")
        for scheme, look in _looks(results).items():
            _curve(axes, results, scheme, snrs[index], look, by_airtime)
        if not by_airtime:
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        elif axes.dataLim.x0 > 0 and axes.dataLim.x1 > 30 * axes.dataLim.x0:
            axes.set_xscale("log")
            axes.xaxis.set_major_locator(LogLocator(numticks=5))
            style.plain_log_axis(axes.xaxis)
    low, high = grid[0, 0].get_ylim()
    grid[0, 0].set_ylim(max(low, 0), min(high, 1))
    for axes in grid[:, 0]:
        axes.set_ylabel("Test accuracy")
    for axes in grid.flat[max(0, len(picked) - columns) : len(picked)]:
        axes.set_xlabel("Airtime (s)" if by_airtime else "Round")
    _finish(figure, results, _looks(results))
    return figure


def _curve(
    axes: Axes, results: Results, scheme: str, snr_db: float, look: dict[str, Any], by_airtime: bool
) -> None:
    rounds = list(zip(*results.completed(scheme, snr_db).values(), strict=True))
    if not rounds:
        return
    means, margins = np.array([Estimate.of([r["accuracy"] for r in rows]) for rows in rounds]).T
    x = np.arange(1.0, len(rounds) + 1)
    if by_airtime:
        if results.is_ideal(scheme):  # it takes no airtime, so only its final level is shown
            axes.axhline(means[-1], **look)
            return
        x = np.cumsum([np.mean([round_airtime(row) for row in rows]) for rows in rounds])
    axes.plot(x, means, markevery=max(1, len(x) // 8), **look)
    axes.fill_between(x, means - margins, means + margins, color=look["color"], alpha=0.12, lw=0)


def _looks(results: Results) -> dict[str, dict[str, Any]]:
    noisy = [scheme for scheme in results.config["schemes"] if not results.is_ideal(scheme)]
    ideal = {"color": "black", "linestyle": ":", "linewidth": 1.2, "zorder": 5}
    return {
        scheme: style.series(noisy.index(scheme)) if scheme in noisy else ideal
        for scheme in results.config["schemes"]
    }


def _finish(figure: Figure, results: Results, looks: dict[str, dict[str, Any]]) -> None:
    """Add the legend, and say so if the figure leaves runs out."""
    if looks:
        handles = [Line2D([], [], **look) for look in looks.values()]
        # The leading space keeps matplotlib from dropping a label that starts with "_".
        labels = [" " + textwrap.fill(label, 40, max_lines=2) for label in looks]
        across = max(1, int(figure.get_figwidth() * 14 // (max(map(len, labels)) + 7)))
        figure.legend(handles, labels, loc="outside upper center", ncols=across)
    if diverged := sum(entry.diverged for entry in results.summary):
        figure.supxlabel(f"Not shown: {diverged} diverged run(s)", fontsize=8)
