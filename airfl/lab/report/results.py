"""The rows of a study, and their means and confidence intervals over seeds."""

import math
import sys
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import fmean, median, stdev
from typing import Any, NamedTuple

from scipy import special

from airfl.flower.metrics import METRICS
from airfl.lab.settings.fields import BASELINE

Row = dict[str, Any]
Point = tuple[Any, ...]  # the value of each axis

_COLUMNS = ("snr_db", "seed", "round", "accuracy", "loss", "worst_accuracy", "joules", "outdated")


class Estimate(NamedTuple):
    """A mean over seeds, and the half-width of its 95% Student-t interval (NaN for one seed)."""

    mean: float
    margin: float

    @classmethod
    def of(cls, samples: Sequence[float]) -> "Estimate":
        """Estimate the mean of `samples`."""
        if len(samples) < 2 or not all(map(math.isfinite, samples)):
            return cls(sum(samples) / len(samples) if samples else math.nan, math.nan)
        quantile = float(special.stdtrit(len(samples) - 1, 0.975))
        return cls(fmean(samples), quantile * stdev(samples) / math.sqrt(len(samples)))

    @property
    def is_clear(self) -> bool:
        """Whether the interval leaves out zero."""
        return abs(self.mean) > self.margin


@dataclass(frozen=True)
class Summary:
    """One scheme at one SNR and point of the axes.

    Figures are over all `seeds` + `diverged` runs. One that diverged counts as it last stood.
    """

    scheme: str
    snr_db: float
    seeds: int
    diverged: int
    accuracy: Estimate  # after the last round
    gap_to_ideal: Estimate  # accuracy (for regression, loss) minus the ideal run's, seed by seed
    nmse_db: Estimate  # of each run's mean NMSE over its rounds
    channel_uses: float  # a round
    side_bits: float  # a round
    airtime_s: float  # of the whole run, side information included
    power: float  # before inversion: the largest of any client in any round
    left_out: int  # replies, over all runs
    transmit_power: float  # after inversion: the largest mean of any one client over a run
    peak_transmit_power: float  # the largest of any client in any round
    gain: Estimate  # ⟨ŷ, y⟩/⟨y, y⟩, averaged over a run's rounds
    median_nmse_db: float  # over all rounds: deep fades can make the mean infinite
    over_limit: int  # rounds in which a client's mean power passed the limit
    failed_blocks: int
    worst_accuracy: Estimate
    loss: Estimate
    metrics: dict[str, Estimate]  # of the last test, and the means of what own classes logged
    point: dict[str, Any]
    tuned: dict[str, Any]
    side_share: float = math.nan  # of the airtime
    outdated: bool = False  # from before a correction that changes its numbers


class Results:
    """A study's results.

    Attributes
    ----------
    rows : list of dict
        One a round, with the columns of `rounds.csv`, in the order scheme, point, SNR, seed, round.
    clients : list of dict
        One for each run and client, with the columns of `clients.csv`.
    axes : dict
        The values of each axis but the SNR.
    config, versions : dict
        The resolved settings, and the versions of airfl and its libraries.
    models : dict
        The saved weights' paths, by (scheme, SNR, seed, the value of each axis).
    """

    def __init__(self, manifest: Mapping[str, Any], rows: list[Row]) -> None:
        self.config: dict[str, Any] = manifest["config"]
        self.versions: dict[str, str] = manifest["versions"]
        self.data: list[str] = manifest.get("data", [])
        self.axes: dict[str, list[Any]] = manifest.get("axes", {})
        self.clients: list[Row] = manifest.get("clients", [])
        self.models: dict[tuple[Any, ...], Path] = manifest.get("models", {})
        self._runs: dict[tuple[str, Point, float], dict[int, list[Row]]] = defaultdict(dict)
        self.rows = sorted(rows, key=self._order)
        for row in self.rows:
            key = row["scheme"], tuple(row[column_of(axis)] for axis in self.axes), row["snr_db"]
            self._runs[key].setdefault(row["seed"], []).append(row)
        self.missing_runs: int = manifest["runs"] - sum(map(len, self._runs.values()))
        regression = bool(rows) and all(math.isnan(row["accuracy"]) for row in rows)
        self.score = "loss" if regression else "accuracy"

    def is_ideal(self, scheme: str) -> bool:
        """Return whether a label stands for the ideal baseline."""
        own = self.config.get("override", {}).get(scheme, {}).get("compression")
        swept = any(axis.startswith("compression") for axis in self.axes)
        compressed = scheme != BASELINE and (own or swept or self.config.get("compression"))
        return self.config["scheme"][scheme]["type"] == "ideal" and not compressed

    @property
    def baseline(self) -> str | None:
        """The label of the ideal baseline."""
        return next(filter(self.is_ideal, self.config["schemes"]), None)

    def runs(
        self, scheme: str, snr_db: float, point: Mapping[str, Any] | None = None
    ) -> dict[int, list[Row]]:
        """Return the rows of each seed. A study with axes needs their values in `point`."""
        if missing := [axis for axis in self.axes if axis not in (point or {})]:
            raise ValueError(f"point must give the value of each axis (it lacks {missing})")
        values = tuple((point or {})[axis] for axis in self.axes)
        radioless = self.config["scheme"][scheme]["type"] == "ideal"
        return self._runs.get((scheme, values, math.inf if radioless else snr_db), {})

    def completed(
        self, scheme: str, snr_db: float, point: Mapping[str, Any] | None = None
    ) -> dict[int, list[Row]]:
        """Return, by seed, the rows of the runs that did not diverge."""
        runs = self.runs(scheme, snr_db, point)
        return {seed: rows for seed, rows in runs.items() if rows[-1]["status"] == "ok"}

    def places(self) -> list[tuple[dict[str, Any], float, list[str]]]:
        """Return each (point, SNR) that has runs, with the schemes that can be compared there."""
        radios = [e for e in self.summary if self.config["scheme"][e.scheme]["type"] != "ideal"]
        found = {(*e.point.values(), e.snr_db): e for e in radios or self.summary}.values()
        ordered = sorted(
            found, key=lambda e: ([self.axes[a].index(v) for a, v in e.point.items()], e.snr_db)
        )
        labels = self.config["schemes"]
        return [
            (e.point, e.snr_db, [s for s in labels if self.runs(s, e.snr_db, e.point)])
            for e in ordered
        ]

    def describe(self, point: Mapping[str, Any], snr_db: float | None = None) -> str:
        """Return a place in words. On a cell, the SNR follows from the other settings."""
        parts = [f"{axis} = {value}" for axis, value in point.items()]
        if snr_db not in (None, math.inf) and not (self.config.get("cell") and parts):
            parts.append(f"{snr_db:g} dB".replace("-", "−"))
        return ", ".join(parts)

    def accuracy_gap(
        self, scheme: str, other: str, snr_db: float, point: Mapping[str, Any] | None = None
    ) -> Estimate:
        """Return the final score of `scheme` minus that of `other`, paired by seed."""
        ours, theirs = self.runs(scheme, snr_db, point), self.runs(other, snr_db, point)
        seeds = sorted(ours.keys() & theirs.keys())
        return Estimate.of([ours[s][-1][self.score] - theirs[s][-1][self.score] for s in seeds])

    @cached_property
    def summary(self) -> list[Summary]:
        """One entry for each scheme, point and SNR."""
        return [self._summarize(*key) for key in self._runs]

    def _order(self, row: Row) -> tuple[Any, ...]:
        point = [values.index(row[column_of(axis)]) for axis, values in self.axes.items()]
        return self.config["schemes"].index(row["scheme"]), point, row["snr_db"], row["seed"]

    def _own(self, rows: list[Row]) -> list[str]:
        """Return the columns that a user's policy, client or strategy added."""
        known = {*METRICS, *_COLUMNS, *map(column_of, self.axes)}
        numbers = {
            name: None for row in rows for name, v in row.items() if isinstance(v, int | float)
        }
        return [
            n for n in numbers if n not in known and not n.startswith(("test_", "tuned.", "nmse_"))
        ]

    def _summarize(self, scheme: str, values: Point, snr_db: float) -> Summary:
        point = dict(zip(self.axes, values, strict=True))
        runs = list(self._runs[scheme, values, snr_db].values())
        rows = [row for run in runs for row in run]
        diverged = sum(run[-1]["status"] != "ok" for run in runs)
        gap = Estimate(math.nan, math.nan)
        if self.baseline not in (None, scheme):
            gap = self.accuracy_gap(scheme, str(self.baseline), snr_db, point)

        def last(column: str) -> Estimate:
            return Estimate.of([run[-1].get(column, math.nan) for run in runs])

        spent: list[Any] = [row.get("transmit_power", row["power"]) for row in rows]
        return Summary(
            scheme=scheme,
            snr_db=snr_db,
            seeds=len(runs) - diverged,
            diverged=diverged,
            accuracy=last("accuracy"),
            gap_to_ideal=gap,
            nmse_db=Estimate.of([_decibels(_mean(run, "nmse")) for run in runs]),
            channel_uses=fmean(row["channel_uses"] for row in rows),
            side_bits=fmean(row["side_bits"] for row in rows),
            airtime_s=fmean(sum(map(round_airtime, run)) for run in runs),
            power=max(row["power"] for row in rows),
            left_out=sum(row["left_out"] for row in rows),
            # Runs that did not record each client give the mean of each round's largest, a bound.
            transmit_power=max(run[-1].get("long_term_power", fmean(spent)) for run in runs),
            side_share=sum(row["side_airtime_s"] for row in rows)
            / (sum(map(round_airtime, rows)) or math.nan),
            outdated=any(row.get("outdated") for row in rows),
            peak_transmit_power=max(spent),
            gain=Estimate.of([_mean(run, "gain") for run in runs]),
            median_nmse_db=_decibels(median(_known(rows, "nmse") or [math.nan])),
            over_limit=sum(row.get("over_limit", 0) for row in rows),
            failed_blocks=sum(row.get("failed_blocks", 0) for row in rows),
            worst_accuracy=last("worst_accuracy"),
            loss=last("loss"),
            metrics={name: last(name) for name in rows[-1] if name.startswith("test_")}
            | {name: Estimate.of([_mean(run, name) for run in runs]) for name in self._own(rows)}
            | ({"epsilon": last("epsilon")} if _known(rows, "epsilon") else {}),
            point=point,
            tuned={
                k.removeprefix("tuned."): v for k, v in rows[0].items() if k.startswith("tuned.")
            },
        )


def column_of(axis: str) -> str:
    """Return an axis's column in the rows, where `clients` and `loss` are measurements."""
    return f"sweep.{axis}" if axis in ("clients", "loss") else axis


def round_airtime(row: Row) -> float:
    """Return a round's seconds on the air, side information included."""
    return float(row["airtime_s"] + row["side_airtime_s"])


def _known(rows: list[Row], column: str) -> list[float]:
    return [row[column] for row in rows if not math.isnan(row.get(column, math.nan))]


def _mean(run: list[Row], column: str) -> float:
    return Estimate.of(_known(run, column)).mean


def _decibels(ratio: float) -> float:
    return 10 * math.log10(ratio) if ratio else -math.inf


def __getattr__(name: str) -> Any:
    """`load_results` was released under this module's name too."""
    if name != "load_results":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(sys.modules["airfl.lab"], name)
