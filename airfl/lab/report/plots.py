"""The figures of a study, each one IEEE column wide. Bands and bars are 95% intervals."""

import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator

from airfl.lab.report import findings, style
from airfl.lab.report.results import Estimate, Results, Row, Summary, round_airtime

_MOST_PANELS = 12
_SNR = "snr"
_TIE = 0.01  # of accuracy, or of the loss

Place = dict[str, Any]  # the SNR, and the value of each axis


@dataclass(frozen=True)
class Plot:
    """A figure and what it shows."""

    figure: Figure
    caption: str
    shows_anything: bool = True


def figures(results: Results) -> dict[str, Callable[[], Plot]]:
    """Return what draws each figure, by the name of its files."""
    found: dict[str, Callable[[], Plot]] = {}
    if any(row["round"] > 1 for row in results.rows):
        found["accuracy_by_airtime"] = partial(_curves, results, results.score, "airtime")
        found["accuracy_by_round"] = partial(_curves, results, results.score, "round")
        if results.score != "loss" and "loss" in results.rows[0]:
            found["loss_by_round"] = partial(_curves, results, "loss", "round")
        if any(row.get("energy") for row in results.rows):
            found["accuracy_by_energy"] = partial(_curves, results, results.score, "energy")
    for axis in (_SNR, *results.axes):
        if len({place[axis] for place in _places(results)}) < 2:
            continue
        name = "".join(letter if letter.isalnum() else "_" for letter in axis)[:80]
        found[f"accuracy_by_{name}"] = partial(_final, results, axis, results.score)
        found[f"nmse_by_{name}"] = partial(_final, results, axis, "nmse_db")
    return found


def _places(results: Results) -> list[Place]:
    return [point | {_SNR: snr_db} for point, snr_db, _ in results.places()]


def _final(results: Results, axis: str, quantity: str) -> Plot:
    """Draw a figure of the summary against one axis, with a panel for each place on the others."""
    values = list(dict.fromkeys(place[axis] for place in _places(results)))
    # On a cell, the SNR is no choice of its own: it follows from the point.
    tied = _SNR if results.config.get("cell") else ""
    curves: dict[tuple[Any, ...], dict[Any, Place]] = {}
    for place in _places(results):
        hidden = (axis, tied, "cell.power_dbm" if axis == tied else "")
        rest = tuple(pair for pair in place.items() if pair[0] not in hidden)
        curves.setdefault(rest, {})[place[axis]] = place
    numeric = all(
        isinstance(v, int | float) and not isinstance(v, bool) and math.isfinite(v) for v in values
    )
    values = sorted(values) if numeric else values
    x = np.array(values if numeric else range(len(values)), dtype=float)
    entries = {(e.scheme, *e.point.values(), e.snr_db): e for e in results.summary}

    def estimate(scheme: str, place: Place | None) -> Estimate:
        if place is None:
            return Estimate(math.nan, math.nan)
        point = [place[name] for name in results.axes]
        entry: Summary | None = entries.get((scheme, *point, place[_SNR]))
        if results.config["scheme"][scheme]["type"] == "ideal":
            entry = entries.get((scheme, *point, math.inf))
        return getattr(entry, quantity) if entry else Estimate(math.nan, math.nan)

    def draw(axes: Axes, place: Place) -> None:
        for scheme, look in _looks(results).items():
            points = np.array(
                [estimate(scheme, curves[tuple(place.items())].get(value)) for value in values]
            )
            means, margins = np.where(np.isfinite(points), points, np.nan).T
            if results.is_ideal(scheme) and axis == _SNR:
                axes.axhline(np.fmax.reduce(means), **look)
                continue
            axes.plot(x, means, **look)
            axes.vlines(x, means - margins, means + margins, color=look["color"], linewidth=0.8)
        if not numeric:
            axes.set_xticks(x, [textwrap.fill(str(value), 10, max_lines=3) for value in values])
        elif axis != _SNR and x[0] > 0 and x[-1] > 30 * x[0]:
            _use_log_axis(axes)

    label = "NMSE of the update (dB)" if quantity == "nmse_db" else f"Final test {quantity}"
    caption = f"Test {quantity} after the last round."
    if quantity == "nmse_db":
        caption = "Error of the aggregated update, averaged over the rounds."
    names = ("SNR (dB)" if axis == _SNR else axis, label)
    return _panels(results, list(map(dict, curves)), draw, names, caption)


def _curves(results: Results, score: str, against: str) -> Plot:
    """Draw a score against the "round", or the "airtime" or "energy" spent so far."""
    unit = "J" if results.config.get("cell") else "s at unit power"
    name, meaning, cost = {
        "round": ("Round", "after each round", lambda row: 1),
        "airtime": (
            "Airtime (s)",
            "against the uplink's time so far, side information included",
            round_airtime,
        ),
        "energy": (
            f"Energy ({unit})",
            "against all clients' transmit energy so far",
            lambda row: row.get("joules", row.get("energy", 0)),
        ),
    }[against]

    def draw(axes: Axes, place: Place) -> None:
        for index, (scheme, look) in enumerate(_looks(results).items()):
            if not (rounds := _by_round(results, scheme, place)):
                continue
            x = np.cumsum([np.mean([cost(row) for row in rows]) for rows in rounds])
            means, margins = _scores(rounds, score)
            if not x[-1]:  # it costs nothing, so only its final level is shown
                axes.axhline(means[-1], **look)
                continue
            x, means, margins = (own[~np.isnan(means)] for own in (x, means, margins))
            every = max(1, len(x) // 5)
            axes.plot(x, means, markevery=(index % every, every), **look)
            axes.fill_between(
                x, means - margins, means + margins, color=look["color"], alpha=0.12, lw=0
            )
        if against == "round":
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        elif 0 < axes.dataLim.minposx < math.inf:
            _use_log_axis(axes)

    names, caption = (name, f"Test {score}"), f"Test {score} {meaning}."
    spent = None if against == "round" else cost
    places = [place for place in _places(results) if not _all_tie(results, place, score, spent)]
    if ties := [_describe(results, place) for place in _places(results) if place not in places]:
        caption += f" All curves tie, and are not drawn, at: {'; '.join(ties)}."
    # The file is still written whole where every panel ties, for those who want the picture.
    plot = _panels(results, places or _places(results), draw, names, caption)
    return replace(plot, shows_anything=bool(places))


def _all_tie(
    results: Results, place: Place, score: str, cost: Callable[[Row], float] | None
) -> bool:
    """Return whether the curves lie on each other, with no difference beyond the seeds' noise."""
    runs = [own for s in results.config["schemes"] if (own := _by_round(results, s, place))]
    if len(runs) < 2 or len(set(map(len, runs))) > 1:
        return False
    costs = [total for own in runs if cost and (total := sum(cost(rows[0]) for rows in own))]
    if costs and max(costs) > 1.05 * min(costs):
        return False
    curves = np.nan_to_num([_scores(own, score)[0] for own in runs])  # alike where not evaluated
    scale = 1 if score == "accuracy" else np.abs(curves).max()
    point = {axis: place[axis] for axis in results.axes}
    differ = any(gap.is_clear for gap in findings.gaps(results, point, place[_SNR])[1].values())
    return not differ and bool(np.ptp(curves, axis=0).max() <= _TIE * scale)


def _by_round(results: Results, scheme: str, place: Place) -> list[list[Row]]:
    """Return each round's rows. A run that diverged stays where it last stood."""
    runs = results.runs(scheme, place[_SNR], place).values()
    rounds = range(max(map(len, runs), default=0))
    return [[run[min(number, len(run) - 1)] for run in runs] for number in rounds]


def _scores(rounds: Sequence[Sequence[Row]], score: str) -> np.ndarray:
    """Return the means and the margins, (2, rounds)."""
    return np.array([Estimate.of([row[score] for row in rows]) for rows in rounds]).T


def _use_log_axis(axes: Axes) -> None:
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    axes.xaxis.set_major_locator(LogLocator(subs=(1,) if high > 50 * low else (1, 3), numticks=4))
    style.plain_log_axis(axes.xaxis)


def _panels(
    results: Results,
    places: Sequence[Place],
    draw: Callable[[Axes, Place], None],
    names: tuple[str, str],
    caption: str,
) -> Plot:
    if len(places) > _MOST_PANELS:
        caption += f" {_MOST_PANELS} of {len(places)} panels are shown; summary.csv has all."
        places = [
            places[i] for i in np.linspace(0, len(places) - 1, _MOST_PANELS).round().astype(int)
        ]
    columns = 1 if len(places) <= 2 else 2
    rows, looks = math.ceil(len(places) / columns), _looks(results)
    # The leading space keeps matplotlib from dropping a label that starts with "_".
    labels = [" " + textwrap.fill(label, 44, max_lines=2) for label in looks]
    across = max(1, 56 // (max(map(len, labels)) + 7))
    height = (
        (2.1 if len(places) == 1 else 1.55) * rows + 0.3 + 0.17 * math.ceil(len(labels) / across)
    )
    figure = style.ShownFigure(figsize=(style.COLUMN_INCHES, height))
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False)
    for axes in grid.flat[len(places) :]:
        axes.remove()
    for axes, place in zip(grid.flat, places, strict=False):
        axes.set_title(textwrap.fill(_describe(results, place), 50 // columns, max_lines=3))
        draw(axes, place)
    if "accuracy" in names[1]:
        low, high = grid[0, 0].get_ylim()
        grid[0, 0].set_ylim(max(low, 0), min(high, 1.01))
    figure.supxlabel(names[0])
    figure.supylabel(names[1])
    handles = [Line2D([], [], **look) for look in looks.values()]
    figure.legend(handles, labels, loc="outside upper center", ncols=across)
    return Plot(figure, caption)


def _describe(results: Results, place: Place) -> str:
    return results.describe({k: v for k, v in place.items() if k != _SNR}, place.get(_SNR))


def _looks(results: Results) -> dict[str, dict[str, Any]]:
    noisy = [scheme for scheme in results.config["schemes"] if scheme != results.baseline]
    ideal = {"color": "black", "linestyle": ":", "linewidth": 1.1, "zorder": 5}
    return {
        scheme: style.nested(noisy.index(scheme), len(noisy)) if scheme in noisy else ideal
        for scheme in results.config["schemes"]
    }
