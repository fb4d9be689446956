"""The ranking by cost, and in words, which differences are beyond the seeds' noise."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from airfl.lab.report import ranking
from airfl.lab.report.results import Estimate, Results, round_airtime
from airfl.lab.report.tables import Line, interval, number, significant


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
    """Return a finding for each place."""
    if all(entry.seeds + entry.diverged < 2 for entry in results.summary):
        return ["One seed cannot tell a difference from chance: set seeds to 3 or more."]
    found = []
    for point, snr_db, labels in results.places():
        parts = [*_on_score(results, point, snr_db), *_on_airtime(results, point, snr_db, labels)]
        if parts:
            where = results.describe(point, snr_db)
            found.append(f"At {where}: " * bool(where) + "; ".join(parts) + ".")
    return found


def _on_score(results: Results, point: Mapping[str, Any], snr_db: float) -> list[str]:
    rival, others = gaps(results, point, snr_db)
    scale, form, unit = (
        (100, ".1f", "points") if results.score == "accuracy" else (1, ".2g", "in loss")
    )
    parts = []
    for label, gap in others.items():
        if gap.is_clear:
            size = interval(Estimate(scale * abs(gap.mean), scale * gap.margin), form)
            parts.append(
                f"{label} ends {size} {unit} {'above' if gap.mean > 0 else 'below'} {rival}"
            )
    # A wide interval is no evidence of a tie, so the largest gap that it hides is named.
    if unclear := {label: gap for label, gap in others.items() if gap.margin >= abs(gap.mean)}:
        largest = scale * max(abs(gap.mean) for gap in unclear.values())
        parts.append(
            f"{_listed(unclear)} cannot be told from {rival} in final {results.score} "
            f"(gaps up to {largest:{form}} {unit})"
        )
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
    clear = {
        label: math.exp(log.mean) for label, log in logs.items() if log.is_clear and log.mean > 0.02
    }
    parts = []
    if clear:
        times = ", ".join(f"{label} {significant(ratio)} times" for label, ratio in clear.items())
        parts.append(f"{first} needs the least airtime to the target, and {times} as much")
    if level := [label for label in logs if label not in clear]:
        parts.append(f"{_listed(level)} cannot be told from {first} in airtime")
    return parts


def _listed(labels: Iterable[str]) -> str:
    return ", ".join(f'"{label}"' if "," in label else label for label in labels)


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
