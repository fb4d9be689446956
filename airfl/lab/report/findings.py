"""The ranking by cost, and in words, which differences are beyond the seeds' noise."""

import math
from collections.abc import Mapping
from statistics import fmean
from typing import Any

from airfl.lab.report import ranking
from airfl.lab.report.results import Estimate, Results, round_airtime
from airfl.lab.report.tables import Line, interval, number, significant

_TIE, _AIRTIME_TIE = 0.02, 0.25  # the widest intervals that count as a tie: in the score, and in ln


def target_caption(results: Results) -> str:
    """Say what the ranking is."""
    rival = "ideal's" if results.baseline else "the best scheme's"
    goal = f"{rival} final accuracy less {ranking.ACCURACY_SLACK:g}, seed by seed"
    if results.score == "loss":
        goal = f"{rival} final loss plus {ranking.LOSS_SLACK:.0%}, seed by seed"
    if results.config.get("target") is not None:
        goal = f"a test {results.score} of {results.config['target']:g}"
    unit = (
        "" if results.config.get("cell") else " Energy is all clients', in seconds at unit power."
    )
    return f"Cost to reach {goal}, least airtime first.{unit}"


def ranking_lines(results: Results) -> list[Line]:
    """Return the schemes at each place, least airtime first."""
    lines = []
    for point, snr_db, labels in results.places():
        for label in _ranked(results, point, snr_db, labels):
            cost = ranking.cost_of(results, label, snr_db, point)
            seeds = len(results.runs(label, snr_db, point))
            never = "never" + f" ({cost.reached}/{seeds})" * bool(cost.reached)
            figures = {
                "Rounds to target": cost.rounds_to_target,
                "Airtime to target (s)": cost.airtime_to_target_s,
                "Energy to target" + " (J)" * bool(results.config.get("cell")): (
                    cost.joules_to_target if results.config.get("cell") else cost.energy_to_target
                ),
            }
            cells = {"Scheme": label, "SNR (dB)": number(snr_db, "g") if snr_db < math.inf else "—"}
            for name, own in figures.items():
                cells[name] = never if own.mean == math.inf else _rounded(own)
            lines.append(Line(results.describe(point), cells, []))
    return lines


def gaps(
    results: Results, point: Mapping[str, Any], snr_db: float
) -> tuple[str, dict[str, Estimate]]:
    """Return the baseline, or else the first scheme, and each other one's final gap to it."""
    labels = [label for label in results.config["schemes"] if results.runs(label, snr_db, point)]
    rival = results.baseline if results.baseline in labels else labels[0]
    others = (label for label in labels if label != rival)
    return str(rival), {own: results.accuracy_gap(own, str(rival), snr_db, point) for own in others}


def sentences(results: Results) -> list[str]:
    """Return the findings, one claim each."""
    if all(entry.seeds + entry.diverged < 2 for entry in results.summary):
        return ["One seed cannot tell a difference from chance: set seeds to 3 or more."]
    found = []
    for point, snr_db, labels in results.places():
        parts = [*_on_score(results, point, snr_db), *_on_airtime(results, point, snr_db, labels)]
        where = results.describe(point, snr_db)
        found += [f"At {where}: " * bool(where) + f"{part}." for part in parts]
    return found


def _on_score(results: Results, point: Mapping[str, Any], snr_db: float) -> list[str]:
    rival, others = gaps(results, point, snr_db)
    scale, form, unit = (
        (100, ".1f", "points") if results.score == "accuracy" else (1, ".2g", "in loss")
    )
    finals = [abs(rows[-1][results.score]) for rows in results.runs(rival, snr_db, point).values()]
    widest = _TIE * (1 if results.score == "accuracy" else 2.5 * fmean(finals))
    parts = []
    for label, gap in others.items():
        size = interval(Estimate(scale * abs(gap.mean), scale * gap.margin), form)
        claim = f"{size} {unit} {'above' if gap.mean > 0 else 'below'} {rival}"
        if gap.is_clear:
            parts.append(f"{label} ends {claim}")
        elif abs(gap.mean) + gap.margin <= widest:
            parts.append(
                f"{label} ties with {rival}, to within "
                f"{scale * (abs(gap.mean) + gap.margin):{form}} {unit}"
            )
        else:
            parts.append(f"the seeds are too few to tell {label} from {rival}: it ends {claim}")
    return parts


def _on_airtime(
    results: Results, point: Mapping[str, Any], snr_db: float, labels: list[str]
) -> list[str]:
    spent = {}
    for label in _ranked(results, point, snr_db, labels):
        runs = ranking.until_target(results, label, snr_db, point)
        seconds = {seed: sum(map(round_airtime, rows or ())) for seed, rows in runs.items()}
        if len(seconds) > 1 and all(seconds.values()):
            spent[label] = seconds
    if len(spent) < 2:
        return []
    (first, least), *others = spent.items()
    logs = {
        label: Estimate.of(
            [math.log(own[seed] / least[seed]) for seed in own.keys() & least.keys()]
        )
        for label, own in others
    }
    parts = []
    for label, log in logs.items():
        times = f"{significant(math.exp(log.mean))} times {first}'s airtime to the target"
        if log.is_clear and log.mean > 0.02:
            parts.append(f"{label} needs {times}")
        elif abs(log.mean) + log.margin <= _AIRTIME_TIE:
            parts.append(f"{label} ties with {first} in airtime to the target")
        else:
            parts.append(
                f"the seeds are too few to tell {label} from {first} in airtime: it needs {times}"
            )
    return parts


def _ranked(
    results: Results, point: Mapping[str, Any], snr_db: float, labels: list[str]
) -> list[str]:
    costs = {
        label: ranking.cost_of(results, label, snr_db, point)
        for label in labels
        if not results.is_ideal(label)
    }
    return sorted(costs, key=lambda own: (costs[own].airtime_to_target_s.mean, -costs[own].reached))


def _rounded(estimate: Estimate) -> str:
    if math.isnan(estimate.margin):
        return significant(estimate.mean)
    margin = estimate.margin if estimate.margin > 1e-4 * estimate.mean else 0
    return f"{significant(estimate.mean)} ± {significant(float(f'{margin:.2g}'))}"
