"""The radio's metrics of a round. Each is declared here, and nowhere else."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch

from airfl.sums.result import Result

Metrics = dict[str, float]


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


def of_result(result: Result) -> Metrics:
    """Return the metrics that a `Result` holds."""
    logged = {f"policy_{k}" if k in METRICS else k: value for k, value in result.logged.items()}
    return logged | {name: metric.read(result) for name, metric in METRICS.items() if metric.read}


def of_error(estimate: torch.Tensor, exact: torch.Tensor) -> Metrics:
    """Return the NMSE, ‖ŷ − y‖²/‖y‖², and the gain, ⟨ŷ, y⟩/⟨y, y⟩."""
    energy = error = overlap = 0.0
    for part, piece in zip(exact.split(2**16), estimate.split(2**16), strict=True):
        part = part.double()
        miss = piece - part
        energy, error, overlap = (
            energy + float(part @ part),
            error + float(miss @ miss),
            overlap + float(miss @ part),
        )
    if not energy:
        return {"nmse": math.inf if error else 0.0, "gain": math.nan}
    return {"nmse": error / energy, "gain": 1 + overlap / energy}


def joined(sums: Sequence[Mapping[str, float]]) -> Metrics:
    """Return a round's metrics from those of its sums. Further sums add `nmse_2`, and so on."""
    metrics = {name: value for own in sums for name, value in own.items()}
    for name, metric in METRICS.items():
        values = [own[name] for own in sums if name in own]
        metrics[name] = metric.join(values) if values else metric.idle
    errors = [own["nmse"] for own in sums if "nmse" in own]
    return metrics | {f"nmse_{number}": error for number, error in enumerate(errors[1:], start=2)}


def merged(theirs: Any, ours: Metrics) -> dict[str, Any]:
    """Add the radio's metrics. A client's metric of the same name moves to `client_<name>`."""
    kept = {f"client_{key}" if key in ours else key: item for key, item in (theirs or {}).items()}
    return kept | ours
