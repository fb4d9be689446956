"""Keep bad replies out of the sum, where one of them would spoil everyone's."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from tokenize import TokenError
from typing import Generic, TypeVar

import numpy as np

from airfl.flower.arrays import Arrays, view_array

# A child of Flower's logger, so that warnings reach `flwr run --stream`.
logger = logging.getLogger("flwr.airfl")

Reply = TypeVar("Reply")


class Unusable(Exception):
    """Why a reply has to be left out."""


@dataclass(frozen=True)
class Payload:
    """What a reply holds, unchecked, in terms that both of Flower's APIs share."""

    serialized: Mapping[str, bytes]
    weight: object
    metrics: Mapping[str, object]


@dataclass(frozen=True)
class Upload(Generic[Reply]):
    """A usable reply. `arrays` is in the global model's order."""

    reply: Reply
    arrays: Arrays
    weight: float
    partition: int | None


def screen(
    replies: Iterable[tuple[str, Reply]], read: Callable[[Reply], Payload], model: Arrays
) -> tuple[list[Upload[Reply]], int]:
    """Return the usable uploads among (client's name, reply) pairs, and how many were left out.

    Uploads are ordered by the partition id that clients report, and then by their content, so
    the order depends neither on arrival nor on node ids.
    """
    keyed, left_out = [], 0
    for name, reply in replies:
        partition = None
        try:
            payload = read(reply)
            partition = _partition(payload.metrics)
            upload = Upload(reply, _arrays(payload, model), _weight(payload.weight), partition)
        except Unusable as cause:
            also = "" if partition is None else f" (partition {partition})"
            logger.warning("airfl left out %s%s: %s", name, also, cause)
            left_out += 1
        else:
            content = [payload.serialized[key] for key in model]
            keyed.append(((-1 if partition is None else partition, upload.weight, content), upload))
    return [upload for _, upload in sorted(keyed, key=lambda entry: entry[0])], left_out


def _partition(metrics: Mapping[str, object]) -> int | None:
    reported = metrics.get("partition-id", metrics.get("partition_id"))
    if isinstance(reported, Real) and float(reported).is_integer() and float(reported) >= 0:
        return int(float(reported))
    return None


def _weight(weight: object) -> float:
    if not isinstance(weight, Real) or not math.isfinite(weight):
        raise Unusable(f"its weight is not one finite number (got {weight!r})")
    if weight < 0:
        raise Unusable(f"its weight is negative (got {weight})")
    return float(weight)


def _arrays(payload: Payload, model: Arrays) -> Arrays:
    if payload.serialized.keys() != model.keys():
        missing = [key for key in model if key not in payload.serialized]
        unknown = [key for key in payload.serialized if key not in model]
        raise Unusable(f"its keys are wrong (missing {missing[:5]}, unexpected {unknown[:5]})")
    arrays = {}
    for key, expected in model.items():
        try:
            array = view_array(payload.serialized[key])
        except (ValueError, TokenError) as error:
            raise Unusable(f"array {key!r} cannot be read ({error})") from None
        if array.shape != expected.shape:
            raise Unusable(f"array {key!r} must have shape {expected.shape} (got {array.shape})")
        if array.dtype.kind not in "biuf" and array.dtype.kind != expected.dtype.kind:
            raise Unusable(f"array {key!r} must have dtype {expected.dtype} (got {array.dtype})")
        if not np.isfinite(array).all():
            cause = "NaN" if np.isnan(array).any() else "infinity"
            raise Unusable(f"array {key!r} holds {cause}")
        arrays[key] = array
    return arrays
