"""The rows of a sweep, and their means and confidence intervals over seeds."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from statistics import fmean, stdev
from typing import Any, NamedTuple

from scipy import special

from airfl.lab.sweep import store
from airfl.lab.training.run import Row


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


@dataclass(frozen=True)
class Summary:
    """One scheme at one SNR. Figures are over the `seeds` runs that did not diverge."""

    scheme: str
    snr_db: float
    seeds: int
    diverged: int
    accuracy: Estimate  # after the last round
    gap_to_ideal: Estimate  # accuracy minus the ideal run's, seed by seed
    nmse_db: Estimate  # of each run's mean NMSE over its rounds
    channel_uses: float  # a round
    side_bits: float  # a round
    airtime_s: float  # of the whole run, side information included
    power: float  # the largest of any client in any round
    left_out: int  # replies, over all runs


class Results:
    """A sweep's results.

    Attributes
    ----------
    rows : list of dict
        One a round, with the columns of `rounds.csv`, in the order scheme, SNR, seed, round.
    config, versions : dict
        The resolved settings, and the versions of airfl and its libraries.
    """

    def __init__(self, manifest: dict[str, Any], rows: list[Row]) -> None:
        self.config: dict[str, Any] = manifest["config"]
        self.versions: dict[str, str] = manifest["versions"]
        place = {label: index for index, label in enumerate(self.config["schemes"])}
        self.rows = sorted(rows, key=lambda r: (place[r["scheme"]], r["snr_db"], r["seed"]))
        self._runs: dict[tuple[str, float], dict[int, list[Row]]] = defaultdict(dict)
        for row in self.rows:
            self._runs[row["scheme"], row["snr_db"]].setdefault(row["seed"], []).append(row)
        self.missing_runs: int = manifest["runs"] - sum(map(len, self._runs.values()))

    def is_ideal(self, scheme: str) -> bool:
        """Return whether a label stands for the ideal baseline."""
        return bool(self.config["scheme"][scheme]["type"] == "ideal")

    def completed(self, scheme: str, snr_db: float) -> dict[int, list[Row]]:
        """Return, by seed, the rows of the runs that did not diverge."""
        runs = self._runs.get((scheme, math.inf if self.is_ideal(scheme) else snr_db), {})
        return {seed: rows for seed, rows in runs.items() if rows[-1]["status"] == "ok"}

    def accuracy_gap(self, scheme: str, other: str, snr_db: float) -> Estimate:
        """Return the final accuracy of `scheme` minus that of `other`, paired by seed."""
        ours, theirs = self.completed(scheme, snr_db), self.completed(other, snr_db)
        seeds = sorted(ours.keys() & theirs.keys())
        return Estimate.of([ours[s][-1]["accuracy"] - theirs[s][-1]["accuracy"] for s in seeds])

    @cached_property
    def summary(self) -> list[Summary]:
        """One entry for each scheme and SNR."""
        return [self._summarize(scheme, snr_db) for scheme, snr_db in self._runs]

    def _summarize(self, scheme: str, snr_db: float) -> Summary:
        runs = list(self.completed(scheme, snr_db).values())
        rows = [row for run in runs for row in run]
        everything = self._runs[scheme, snr_db].values()
        ideal = next(filter(self.is_ideal, self.config["schemes"]), scheme)
        no_gap = Estimate(math.nan, math.nan)
        return Summary(
            scheme=scheme,
            snr_db=snr_db,
            seeds=len(runs),
            diverged=len(everything) - len(runs),
            accuracy=Estimate.of([run[-1]["accuracy"] for run in runs]),
            gap_to_ideal=no_gap if ideal == scheme else self.accuracy_gap(scheme, ideal, snr_db),
            nmse_db=Estimate.of([_mean_nmse_db(run) for run in runs]),
            channel_uses=Estimate.of([row["channel_uses"] for row in rows]).mean,
            side_bits=Estimate.of([row["side_bits"] for row in rows]).mean,
            airtime_s=Estimate.of([sum(map(round_airtime, run)) for run in runs]).mean,
            power=max((row["power"] for row in rows), default=math.nan),
            left_out=sum(row["left_out"] for run in everything for row in run),
        )


def round_airtime(row: Row) -> float:
    """Return a round's seconds on the air, side information included."""
    return float(row["airtime_s"] + row["side_airtime_s"])


def load_results(folder: str | PathLike[str]) -> Results:
    """Open a results folder, finished or not. This needs neither its data nor its model."""
    folder = Path(folder)
    return Results(store.read_manifest(folder), store.read_rows(folder))


def _mean_nmse_db(run: list[Row]) -> float:
    mean = Estimate.of([row["nmse"] for row in run if not math.isnan(row["nmse"])]).mean
    return 10 * math.log10(mean) if mean else -math.inf
