"""The radio's metrics of a round. Each is declared here, and nowhere else."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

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
# The others come with privacy, a cell, and further sums.
_OUR_NAMES = re.compile("|".join([*METRICS, "epsilon", "joules", r"nmse_\d+"]))


def of_result(result: Result) -> Metrics:
    """Return the metrics that a `Result` holds."""
    logged = {f"policy_{k}" if _OUR_NAMES.fullmatch(k) else k: v for k, v in result.logged.items()}
    return logged | {name: metric.read(result) for name, metric in METRICS.items() if metric.read}


def error_sums(estimate: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """Return ‖y‖², ‖ŷ − y‖² and ⟨ŷ − y, y⟩."""
    total, wide = np.zeros(3), np.result_type(exact, float)
    for start in range(0, exact.size, 2**16):
        part = exact.reshape(-1)[start : start + 2**16].astype(wide)
        miss = estimate.reshape(-1)[start : start + 2**16] - part
        # Not `vdot`: BLAS would start threads, which wait for milliseconds on a busy machine.
        y, e = part.view(part.real.dtype), miss.view(miss.real.dtype)
        total += [np.einsum("i,i", *pair) for pair in ((y, y), (e, e), (e, y))]
    return total


def of_errors(sums: Iterable[np.ndarray]) -> Metrics:
    """Return the NMSE, ‖ŷ − y‖²/‖y‖², and the gain, ⟨ŷ, y⟩/⟨y, y⟩, over all `error_sums`."""
    energy, error, overlap = sum(sums, np.zeros(3)).tolist()
    if not energy:
        return {"nmse": math.inf if error else 0.0, "gain": math.nan if error else 1.0}
    return {"nmse": error / energy, "gain": 1 + overlap / energy}


def joined(parts: Sequence[Mapping[str, float]]) -> Metrics:
    """Return a round's metrics from those of its parts, the model's first."""
    metrics = {name: value for own in parts for name, value in own.items()}
    for name, metric in METRICS.items():
        values = [own[name] for own in parts if name in own]
        metrics[name] = metric.join(values) if values else metric.idle
    return metrics


def merged(theirs: Any, ours: Metrics) -> dict[str, Any]:
    """Add the radio's metrics. A client's metric of the same name moves to `client_<name>`."""
    kept = {f"client_{key}" if key in ours else key: item for key, item in (theirs or {}).items()}
    return kept | ours
