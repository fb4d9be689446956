"""The radio's metrics of a round. Each is declared here, and nowhere else."""

import math
import re
import statistics
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from airfl._rows import piece_entries
from airfl.sums.aggregator import Aggregator
from airfl.sums.result import Result

Metrics = dict[str, float]

_CHUNK = 2**16  # values that are held in double precision at once


class _Metric(NamedTuple):
    idle: float  # in a round in which nothing was sent
    join: Callable[[list[float]], float]  # over the sums of a round, the model's first
    read: Callable[[Result], float] | None = None


def _first(values: list[float]) -> float:
    return values[0]


METRICS = {
    "nmse": _Metric(math.nan, _first),
    "channel_uses": _Metric(0, sum, lambda result: result.channel_uses),
    "power": _Metric(0.0, max, lambda result: float(result.power.max())),
    "airtime_s": _Metric(0.0, sum, lambda result: result.airtime_s),
    "side_bits": _Metric(0, sum, lambda result: result.side_bits),
    "side_airtime_s": _Metric(0.0, sum, lambda result: result.side_airtime_s),
    "transmit_power": _Metric(0.0, max, lambda result: float(result.transmit_power.max())),
    "received_snr_db": _Metric(math.nan, _first, lambda result: result.snr_db),
    "silent_share": _Metric(0.0, _first, lambda result: float(result.silent_share.mean())),
    "lost_values": _Metric(0, sum, lambda result: result.lost_values),
    "gain": _Metric(math.nan, _first),
    "energy": _Metric(0.0, sum, lambda result: float(result.energy.sum())),
    "over_limit": _Metric(0, max, lambda result: int(result.over_limit)),
    "failed_blocks": _Metric(0, sum, lambda result: result.failed_blocks),
    "long_term_power": _Metric(0.0, max),
    "clients": _Metric(0, max),
    "left_out": _Metric(0, _first),
}
# These come only with privacy, a cell, `verify`, a protocol, and further sums.
_OCCASIONAL = (
    "epsilon",
    "epsilon_conditional",
    "joules",
    "model_nmse",
    "broadcast_nmse",
    r"nmse_\d+",
)
_OUR_NAMES = re.compile("|".join([*METRICS, *_OCCASIONAL]))


class ErrorSums(NamedTuple):
    """What the NMSE and the gain of an estimate ŷ of y follow from."""

    energy: float  # ‖y‖²
    error: float  # ‖ŷ − y‖²
    overlap: float  # ⟨ŷ − y, y⟩


@dataclass
class SumReport:
    """What one sum cost, and how far off it was."""

    part: int  # its place among the sums of its group; the model's is 0
    group: int
    clients: list[Hashable]  # None for one that is unknown
    of_model: bool = False  # it carried updates of the model
    stands_for_model: bool = False  # it carried those, or deltas for the model's arrays
    errors: dict[str, ErrorSums] = field(default_factory=dict)  # of each array over the air
    metrics: Metrics = field(default_factory=dict)
    plan: Any = None


def is_ours(name: str) -> bool:
    """Return whether one of the radio's metrics has this name, or may have it."""
    return bool(_OUR_NAMES.fullmatch(name))


def of_result(result: Result) -> Metrics:
    """Return the metrics that a `Result` holds, with those that a policy logged."""
    metrics = {}
    for name, value in result.logged.items():
        metrics[f"policy_{name}" if is_ours(name) else name] = value
    for name, metric in METRICS.items():
        if metric.read:
            metrics[name] = metric.read(result)
    return metrics


def error_sums(estimate: Tensor, exact: Tensor) -> ErrorSums:
    """Compare two flat tensors in double precision, on their own device."""
    totals = torch.zeros(3, dtype=torch.float64, device=exact.device)
    chunk = piece_entries(_CHUNK, exact.device)
    for our_chunk, true_chunk in zip(estimate.split(chunk), exact.split(chunk), strict=True):
        truth = true_chunk.double()
        error = our_chunk.double() - truth
        totals += torch.stack([_inner(truth, truth), _inner(error, error), _inner(error, truth)])
    return ErrorSums(*totals.tolist())


def of_errors(all_sums: Iterable[ErrorSums]) -> Metrics:
    """Return the NMSE, ‖ŷ − y‖²/‖y‖², and the gain, ⟨ŷ, y⟩/⟨y, y⟩, of several arrays as one."""
    energy = error = overlap = 0.0
    for sums in all_sums:
        energy += sums.energy
        error += sums.error
        overlap += sums.overlap
    if energy:
        return {"nmse": error / energy, "gain": 1 + overlap / energy}
    if error:
        return {"nmse": math.inf, "gain": math.nan}
    return {"nmse": 0.0, "gain": 1.0}


def model_sums(reports: Sequence[SumReport]) -> list[SumReport]:
    """Return the sums of the model's updates, or else of what stands for them."""
    return (
        [report for report in reports if report.of_model]
        or [report for report in reports if report.stands_for_model]
        or list(reports[:1])
    )


def of_round(
    reports: Sequence[SumReport], aggregator: Aggregator, left_out: int, lost: int = 0
) -> Metrics:
    """Return what a round's sums cost together, and their errors.

    `nmse` is that of the model's sums, and further sums add `nmse_2`, `nmse_3` and so on.
    `left_out` counts refused replies, and `lost` the clients of groups whose sum failed.
    """
    heard = [report for report in reports if report.errors]
    main = [report for report in model_sums(reports) if report.errors]
    if not main:
        main = [report for report in heard if report.part == heard[0].part]
    further = [report for report in reports if not any(report is other for other in main)]

    parts = _pooled_over_clients(main + further)
    if reports:
        parts.append(_errors_of(main))
        parts.append({"clients": _number_of_clients(reports, lost)})
    if aggregator.radio.privacy:
        parts.append({"epsilon": aggregator.epsilon or 0.0})
    further_parts = dict.fromkeys(report.part for report in further if report.errors)
    for number, part in enumerate(further_parts, start=2):
        errors = _errors_of([report for report in further if report.part == part])
        parts.append({f"nmse_{number}": errors["nmse"]})

    history, channel = aggregator.history, aggregator.radio.channel
    mean_powers = [history.mean_power(client) for client in history.accounts]
    parts.append({"received_snr_db": channel.snr_db})  # stands only if no sum has one
    parts.append({"left_out": left_out + lost, "long_term_power": max(mean_powers, default=0.0)})
    metrics = joined(parts)
    if channel.watts:
        metrics["joules"] = metrics["energy"] * channel.watts
    return metrics


def merged(theirs: Mapping[str, Any] | None, ours: Metrics) -> dict[str, Any]:
    """Add the radio's metrics. A client's metric of the same name moves to `client_<name>`."""
    kept = {}
    for name, value in (theirs or {}).items():
        kept[f"client_{name}" if name in ours else name] = value
    return kept | ours


def _errors_of(reports: Sequence[SumReport]) -> Metrics:
    return of_errors(sums for report in reports for sums in report.errors.values())


def _number_of_clients(reports: Sequence[SumReport], lost: int) -> int:
    known = {client for report in reports for client in report.clients if client is not None}
    in_all_groups = sum(len(report.clients) for report in reports if report.part == 0)
    largest_sum = max(len(report.clients) for report in reports)
    return max(len(known) - lost, in_all_groups - lost, largest_sum)


def _pooled_over_clients(reports: Sequence[SumReport]) -> list[Metrics]:
    """Return each sum's metrics, with those that describe clients taken over all of them.

    Groups and clusters each have their own sums. The first sums of all are pooled, and so are the
    second ones, and so on.
    """
    sums_so_far: Counter[Hashable] = Counter()
    turns = []
    for report in reports:
        senders = (report.group, frozenset(report.clients))
        turns.append(sums_so_far[senders])
        sums_so_far[senders] += 1
    pooled = {}
    for turn in set(turns):
        peers = [report for report, other in zip(reports, turns, strict=True) if other == turn]
        pooled[turn] = _pooled(peers)
    return [report.metrics | pooled[turn] for report, turn in zip(reports, turns, strict=True)]


def _pooled(reports: Sequence[SumReport]) -> Metrics:
    """Return the median SNR, and the mean over clients of the silent share and of logged values."""
    pooled = {}
    for name in dict.fromkeys(name for report in reports for name in report.metrics):
        holders = [report for report in reports if name in report.metrics]
        values = [report.metrics[name] for report in holders]
        sizes = [len(report.clients) for report in holders]
        if len(holders) == 1:
            pooled[name] = values[0]
        elif name == "received_snr_db":
            pooled[name] = statistics.median(values)
        else:
            pooled[name] = float(np.average(values, weights=sizes))
    costs = METRICS.keys() - {"received_snr_db", "silent_share"}  # these add up, or have a peak
    return {name: value for name, value in pooled.items() if name not in costs}


def joined(parts: Sequence[Mapping[str, float]]) -> Metrics:
    """Return a round's metrics from those of its parts. Of a logged value, the last one stands."""
    metrics = {name: value for part in parts for name, value in part.items()}
    for name, metric in METRICS.items():
        values = [part[name] for part in parts if name in part]
        metrics[name] = metric.join(values) if values else metric.idle
    return metrics


def _inner(x: Tensor, y: Tensor) -> Tensor:
    if x.device.type != "cpu":
        return x @ y
    # BLAS would start threads, which wait for milliseconds on a busy machine.
    return torch.tensor(np.einsum("i,i", x.numpy(), y.numpy()), device="cpu")
