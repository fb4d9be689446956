"""Keep bad replies out of the sum, where one of them would spoil everyone's."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from tokenize import TokenError
from typing import Any

import numpy as np

from airfl.flower.arrays import Arrays, shapes, view_array

# A child of Flower's logger, so that warnings reach `flwr run --stream`.
logger = logging.getLogger("flwr.airfl")

MODEL = ""  # stands for the name of the record that holds the model


class Unusable(Exception):
    """Why a reply has to be left out."""


class Malformed(Unusable):
    """A cause that lies in how the client is written, and so will not pass."""


@dataclass
class Upload:
    """One reply, in terms that both of Flower's APIs share. `screen` fills in the last three."""

    reply: Any
    name: str
    node: Hashable
    serialized: Mapping[str, Mapping[str, bytes]]  # by record, then by key
    metrics: Mapping[str, Any]
    reports: int = 1  # MetricRecords
    records: dict[str, Arrays] = field(default_factory=dict)
    weight: float | None = None
    fault: Unusable | None = None

    @property
    def partition(self) -> int | None:
        """The partition id that the client reports."""
        reported = self.metrics.get("partition-id", self.metrics.get("partition_id"))
        if isinstance(reported, Real) and float(reported).is_integer() and float(reported) >= 0:
            return int(float(reported))
        return None


def screen(
    uploads: Sequence[Upload],
    model: Arrays,
    weigh: Callable[[Mapping[str, Any]], Any] | None,
    settled: bool,
) -> None:
    """Read each upload, or set its `fault`.

    Replies must have the model's layout if any has it, or if `settled`. Otherwise they must have
    the layout of most replies, which may be some layers only, or hold further arrays.
    """

    def each(check: Callable[[Upload], None]) -> None:
        for upload in uploads:
            if upload.fault is None:
                try:
                    check(upload)
                except Unusable as fault:
                    upload.fault = fault

    each(_read)
    readable = [upload for upload in uploads if upload.fault is None]
    like_model = [upload for upload in readable if shapes(upload.records[MODEL]) == shapes(model)]
    layouts = Counter(map(_layout, like_model or readable))
    expected, reports = {MODEL: model}, 1
    if like_model or (readable and not settled and 2 * max(layouts.values()) > len(readable)):
        common = min(layouts, key=lambda layout: (-layouts[layout], layout))
        example = next(upload for upload in readable if _layout(upload) == common)
        expected, reports = dict(example.records), example.reports
        if like_model:
            expected[MODEL] = model
    each(lambda upload: _conform(upload, expected, reports, model))
    if weigh:
        each(lambda upload: setattr(upload, "weight", checked_weight(weigh(upload.metrics))))
    for upload in uploads:
        if upload.fault:
            also = "" if upload.partition is None else f" (partition {upload.partition})"
            logger.warning("airfl left out %s%s: %s", upload.name, also, upload.fault)


def checked_weight(weight: Any) -> float:
    """Return a client's weight as a float."""
    weight = weight.item() if getattr(weight, "ndim", None) == 0 else weight
    if not isinstance(weight, Real):
        raise Malformed(f"its weight is not one finite number (got {weight!r})")
    if not math.isfinite(weight):
        raise Unusable(f"its weight is not one finite number (got {weight!r})")
    if weight < 0:
        raise Unusable(f"its weight is negative (got {weight})")
    return float(weight)


def unexpected_values(array: np.ndarray, before: np.ndarray | None) -> str | None:
    """Name the NaN or infinity in `array`, unless `before` held it there by design."""
    if np.isfinite(array).all():
        return None
    strange = ~np.isfinite(array)
    if before is not None and before.shape == array.shape:
        strange &= (array != before) & ~(np.isnan(array) & np.isnan(before))
    if not strange.any():
        return None
    return "NaN" if np.isnan(array[strange]).any() else "infinity"


def _read(upload: Upload) -> None:
    if not upload.serialized.get(MODEL):
        raise Malformed("it holds no arrays")
    for name, record in upload.serialized.items():
        arrays = upload.records[name] = {}
        for key, data in record.items():
            try:
                arrays[key] = view_array(data)
            except (ValueError, TokenError) as error:
                raise Malformed(f"array {key!r} cannot be read ({error})") from None


def _layout(upload: Upload) -> tuple[Any, ...]:
    records = tuple(
        sorted((name, *sorted(shapes(arrays).items())) for name, arrays in upload.records.items())
    )
    return len(records), abs(upload.reports - 1), records


def _conform(upload: Upload, expected: Mapping[str, Arrays], reports: int, model: Arrays) -> None:
    if upload.records.keys() != expected.keys():
        raise Malformed(f"it must hold {len(expected)} ArrayRecord(s), named as in other replies")
    if upload.reports != reports:
        raise Malformed(
            f"it must hold {reports} MetricRecord(s), with its weight (got {upload.reports})"
        )
    for name, wanted in expected.items():
        arrays = upload.records[name]
        if arrays.keys() != wanted.keys():
            missing = [key for key in wanted if key not in arrays]
            unknown = [key for key in arrays if key not in wanted]
            raise Malformed(f"its keys are wrong (missing {missing[:5]}, unexpected {unknown[:5]})")
        for key, like in wanted.items():
            array, before = arrays[key], model.get(key)
            if array.shape != like.shape:
                raise Malformed(f"array {key!r} must have shape {like.shape} (got {array.shape})")
            if array.dtype.kind not in ("biufc" if np.iscomplexobj(like) else "biuf"):
                raise Malformed(f"array {key!r} must have dtype {like.dtype} (got {array.dtype})")
            if cause := unexpected_values(array, before):
                raise Unusable(f"array {key!r} holds {cause}")
        upload.records[name] = {key: arrays[key] for key in wanted}
