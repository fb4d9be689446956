"""The geometric median, as a strategy of Flower's Message API."""

from collections.abc import Iterable

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord
from flwr.serverapp.strategy import FedAvg

from airfl.flower.arrays import to_arrays, to_record

_STEPS, _TOLERANCE = 100, 1e-6


def geometric_median(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the z, (n,), with the least Σ weights[k]·‖z − points[k]‖, by Weiszfeld's steps."""
    median = np.median(points, axis=0)  # from the mean, a far point would take many steps to undo
    for _ in range(_STEPS):
        distances = np.linalg.norm(points - median, axis=1)
        if not (usual := np.median(distances) or distances.max()):
            break
        pulls = weights / distances.clip(min=usual * 1e-3 * _TOLERANCE**0.5)
        before, median = median, pulls @ points / pulls.sum()
        if distances.min() and np.linalg.norm(median - before) < _TOLERANCE * distances.min():
            break
    return np.asarray(median)


class GeometricMedian(FedAvg):
    """FedAvg with the weighted geometric median of whole models. Over the air it needs `groups`."""

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Return the median of the replies' arrays, and their mean metrics."""
        replies = list(replies)
        mean, metrics = super().aggregate_train(server_round, replies)
        if mean is None:
            return None, metrics
        contents, arrays = [own.content for own in replies if own.has_content()], to_arrays(mean)
        models = [to_arrays(*own.array_records.values()) for own in contents]
        weights = [r[self.weighted_by_key] for own in contents for r in own.metric_records.values()]
        keys = [key for key, own in models[0].items() if own.dtype.kind == "f"]
        points = np.array([np.concatenate([own[k].ravel() for k in keys]) for own in models], float)
        median = geometric_median(points, np.array(weights, float))
        parts = np.split(median, np.cumsum([arrays[key].size for key in keys]))
        for key, part in zip(keys, parts, strict=False):
            arrays[key] = part.reshape(arrays[key].shape).astype(arrays[key].dtype)
        return to_record(arrays), metrics
