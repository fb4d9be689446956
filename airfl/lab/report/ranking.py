"""What each scheme spends to reach a target."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from airfl.lab.report.results import Estimate, Results, Row, round_airtime

ACCURACY_SLACK = 0.01
LOSS_SLACK = 0.05  # as a share of the loss


@dataclass(frozen=True)
class Cost:
    """Means over the seeds; infinite, for "never", unless every seed reached the target."""

    target: float
    reached: int
    rounds_to_target: Estimate
    airtime_to_target_s: Estimate
    energy_to_target: Estimate  # of all clients, in seconds at unit power
    joules_to_target: Estimate


def targets(results: Results, snr_db: float, point: Mapping[str, Any]) -> dict[int, float]:
    """Return each seed's target: the setting, or just short of the baseline's or else the best."""
    labels = results.config["schemes"]
    runs = {label: results.runs(label, snr_db, point) for label in labels}
    if (fixed := results.config.get("target")) is not None:
        return {seed: fixed for own in runs.values() for seed in own}
    finals: dict[int, list[float]] = {}
    for label in [results.baseline] if results.baseline else labels:
        for seed, rows in runs[label].items():
            finals.setdefault(seed, []).append(rows[-1][results.score])
    if results.score == "loss":
        return {seed: min(own) + LOSS_SLACK * abs(min(own)) for seed, own in finals.items()}
    return {seed: max(own) - ACCURACY_SLACK for seed, own in finals.items()}


def until_target(
    results: Results, scheme: str, snr_db: float, point: Mapping[str, Any]
) -> dict[int, list[Row] | None]:
    """Return each seed's rounds up to the first that meets its target, or None for never."""
    sign, found = (-1 if results.score == "loss" else 1), {}
    goals = targets(results, snr_db, point)
    for seed, rows in results.runs(scheme, snr_db, point).items():
        if seed in goals:
            met = (
                row["round"] for row in rows if sign * (row[results.score] - goals[seed]) > -1e-9
            )
            first = next(met, None) if rows[-1]["status"] == "ok" else None
            found[seed] = None if first is None else rows[:first]
    return found


def cost_of(results: Results, scheme: str, snr_db: float, point: Mapping[str, Any]) -> Cost:
    """Return one scheme's cost to the target."""
    runs = list(until_target(results, scheme, snr_db, point).values())

    def total(column: str) -> Estimate:
        def each(row: Row) -> float:
            return round_airtime(row) if column == "airtime" else float(row.get(column, math.nan))

        return Estimate.of([sum(map(each, run)) if run else math.inf for run in runs])

    return Cost(
        Estimate.of(list(targets(results, snr_db, point).values())).mean,
        sum(run is not None for run in runs),
        Estimate.of([len(run) if run else math.inf for run in runs]),
        total("airtime"),
        total("energy"),
        total("joules") if results.config.get("cell") else Estimate(math.nan, math.nan),
    )
