"""Keep bad replies out of the sum, where one of them would spoil everyone's."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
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
    """One reply, in terms that both of Flower's APIs share. `screen` reads and judges it."""

    reply: Any
    name: str
    node: Hashable
    serialized: Mapping[str, Mapping[str, bytes]]  # by record, then by key
    metrics: Mapping[str, Any]
    reports: int = 1  # MetricRecords
    records: dict[str, Arrays] = field(default_factory=dict)
    weight: float | None = None
    fault: Unusable | None = None
    changes: Mapping[str, Arrays] = field(default_factory=dict)
    is_group: bool = False  # if so, `metrics` take the place of the reply's

    def replacing(self, changes: Mapping[str, Arrays]) -> "Upload":
        """Return the reply as the strategy is to get it, with some arrays of some records new."""
        records = {name: own | changes.get(name, {}) for name, own in self.records.items()}
        return replace(self, records=records, changes=changes)

    @cached_property
    def partition(self) -> int | None:
        """The partition id that the client reports."""
        reported = self.metrics.get("partition-id", self.metrics.get("partition_id"))
        if isinstance(reported, Real) and float(reported).is_integer() and float(reported) >= 0:
            return int(float(reported))
        return None


class Owners:
    """Tells whose a term of an average is, by the identity of the objects that it is made of."""

    def __init__(self, parts: Iterable[tuple[Upload, Iterable[object]]]) -> None:
        self._found: dict[int, tuple[object, Upload | None]] = {}  # held, so that no id is reused
        for upload, objects in parts:
            for own in objects:
                # What several replies hold, such as a frozen layer's bytes, tells nothing.
                _, earlier = self._found.get(id(own), (own, upload))
                self._found[id(own)] = own, upload if earlier is upload else None

    def of(self, objects: Iterable[object]) -> Upload | None:
        """Return the one upload that holds any of `objects`, if there is one."""
        return next(filter(None, (self._found.get(id(o), (o, None))[1] for o in objects)), None)


def screen(
    uploads: Sequence[Upload], model: Arrays, weigh: Callable[[Mapping[str, Any]], Any] | None
) -> dict[int, Unusable]:
    """Read each upload, or set its `fault`. Return how some differ from the most usual layout."""
    for upload in uploads:
        try:
            _read(upload, model)
            upload.weight = checked_weight(weigh(upload.metrics)) if weigh else None
        except Unusable as fault:
            upload.fault = fault
    usable = {place: upload for place, upload in enumerate(uploads) if upload.fault is None}
    layouts = {place: _layout(upload) for place, upload in usable.items()}
    counts, own = Counter(layouts.values()), sorted(shapes(model).items())
    usual = min(counts, key=lambda at: (-counts[at], list(at[1][0][1]) != own, at), default=None)
    example = next((usable[place] for place in usable if layouts[place] == usual), None)
    return {
        p: _difference(u, example) for p, u in usable.items() if example and layouts[p] != usual
    }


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


def _read(upload: Upload, model: Arrays) -> None:
    if not upload.serialized.get(MODEL):
        raise Malformed("it holds no arrays")
    for name, record in upload.serialized.items():
        arrays = upload.records[name] = {}
        for key, data in record.items():
            try:
                array, before = view_array(data), model.get(key)
            except (ValueError, TokenError) as error:
                raise Malformed(f"array {key!r} cannot be read ({error})") from None
            if before is not None and array.dtype.kind not in "biuf" + before.dtype.kind:
                raise Malformed(f"array {key!r} must have dtype {before.dtype} (got {array.dtype})")
            if array.dtype.kind in "fc" and (cause := unexpected_values(array, before)):
                raise Unusable(f"array {key!r} holds {cause}")
            if array.dtype.kind in "biufc":  # text, such as names, is the strategy's own affair
                arrays[key] = array


def _layout(upload: Upload) -> tuple[Any, ...]:
    records = ((name, tuple(sorted(shapes(own).items()))) for name, own in upload.records.items())
    return abs(upload.reports - 1), tuple(sorted(records))


def _difference(upload: Upload, usual: Upload) -> Malformed:
    if upload.reports != usual.reports or upload.records.keys() != usual.records.keys():
        return Malformed("its records are not those of the other replies")
    name = next(n for n, own in usual.records.items() if shapes(own) != shapes(upload.records[n]))
    own, due = shapes(upload.records[name]), shapes(usual.records[name])
    if own.keys() != due.keys():
        missing, unknown = (
            [key for key in a if key not in b][:5] for a, b in ((due, own), (own, due))
        )
        return Malformed(f"its keys are wrong (missing {missing}, unexpected {unknown})")
    key = next(key for key in due if own[key] != due[key])
    return Malformed(f"array {key!r} must have shape {due[key]} (got {own[key]})")
