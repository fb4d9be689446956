"""The clients of one weighted average, and their arrays.

The rules for a sum are written once, against `Cohort`. Its two kinds differ only in where the
arrays lie: in each client's reply, or stacked on a device (`stacked_cohort.py`).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cmp_to_key
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from airfl.flower.arrays import Arrays, floating_dtype, is_numeric, shapes
from airfl.flower.attacks import HONEST, Cheat
from airfl.flower.flattening import Flattener
from airfl.flower.notices import RoundLost
from airfl.flower.screening import MODEL, Upload
from airfl.scaling.values import ClientValues


@dataclass(frozen=True)
class Participant:
    """Whose one term of a weighted average is, and how much it counts."""

    weight: float
    partition: int | None = None
    client: Hashable = None  # the same from round to round, or None if it is unknown
    report: Mapping[str, Any] = field(default_factory=dict)  # its metrics, for a policy
    cheat: Cheat = HONEST

    @classmethod
    def of(cls, upload: Upload, weight: float | None = None) -> "Participant":
        """Return the client of `upload`, with the reply's own weight unless another is given."""
        if weight is None:
            weight = upload.weight or 0.0
        client = upload.node if upload.partition is None else upload.partition
        return cls(weight, upload.partition, client, upload.metrics, upload.cheat)

    @property
    def rank(self) -> tuple[int, float]:
        """Its place in a sum, which depends on neither the order of arrival nor node ids."""
        return -1 if self.partition is None else self.partition, self.weight


class ClientUpdate(NamedTuple):
    """One term of a weighted average."""

    participant: Participant
    arrays: Arrays


class Cohort(ABC):
    """K clients of positive weight, in the order of their rank, with arrays of one layout."""

    def __init__(self, participants: Sequence[Participant]) -> None:
        if not participants:
            raise RoundLost("the total weight is zero")
        self.participants = participants

    @property
    def shares(self) -> list[float]:
        """The weights over their sum, w_k / Σ w."""
        total = sum(participant.weight for participant in self.participants)
        return [participant.weight / total for participant in self.participants]

    @abstractmethod
    def dtypes(self, key: str) -> list[np.dtype]:
        """Return the dtypes in which the clients hold an array, the first client's first."""

    @abstractmethod
    def first_value(self, key: str) -> Hashable:
        """Return the first entry of the first client's array."""

    @abstractmethod
    def all_hold(self, key: str, array: np.ndarray) -> bool:
        """Return whether every client's array equals `array`. NaN counts as equal to NaN."""

    @abstractmethod
    def are_tied(self, key: str, other: str) -> bool:
        """Return whether each client's two arrays are equal."""

    @abstractmethod
    def is_non_negative(self, key: str) -> bool:
        """Return whether no client's array has an entry below zero."""

    @abstractmethod
    def exact_mean(self, key: str) -> np.ndarray:
        """Return Σ_k shares[k]·x_k of one array, added in order and in double precision."""

    @abstractmethod
    def by_client(self, key: str) -> list[np.ndarray]:
        """Return each client's array, on the host."""

    @abstractmethod
    def values(self, flattener: Flattener, minus_start: bool) -> ClientValues:
        """Return the clients' flat vectors, (K, size), with no copy of them all.

        The updates may be made in the arrays' own memory, and then no array can be read again.
        """


class ReplyCohort(Cohort):
    """Clients whose arrays are NumPy's, as they come in replies."""

    def __init__(self, updates: Sequence[ClientUpdate], model: Arrays) -> None:
        """Leave out the terms without weight, and put each one's keys in the `model`'s order."""
        layout = shapes(updates[0].arrays) if updates else {}
        for _, arrays in updates:
            is_averageable = arrays and all(is_numeric(array.dtype) for array in arrays.values())
            if not is_averageable or shapes(arrays) != layout:
                raise ValueError(
                    "the arrays to average must be numeric, and alike in keys and shapes"
                )
        keys = [key for key in model if key in layout] + [key for key in layout if key not in model]
        weighty = [
            ClientUpdate(participant, {key: arrays[key] for key in keys})
            for participant, arrays in updates
            if participant.weight > 0
        ]
        weighty.sort(key=cmp_to_key(compare_updates))
        super().__init__([update.participant for update in weighty])
        self.arrays = [update.arrays for update in weighty]

    @classmethod
    def of(cls, uploads: Sequence[Upload], model: Arrays, record: str = MODEL) -> "ReplyCohort":
        """Return one record of screened uploads, under their own weights."""
        updates = [
            ClientUpdate(Participant.of(upload), upload.records[record]) for upload in uploads
        ]
        return cls(updates, model)

    def exact_average(self) -> Arrays:
        """Return the mean of every array, with no radio, in the floats that the clients use."""
        first = self.arrays[0]
        return {key: self.exact_mean(key).astype(floating_dtype(first[key])) for key in first}

    def dtypes(self, key: str) -> list[np.dtype]:
        return list(dict.fromkeys(array.dtype for array in self.by_client(key)))

    def first_value(self, key: str) -> Hashable:
        value: Hashable = self.arrays[0][key].flat[0]
        return value

    def all_hold(self, key: str, array: np.ndarray) -> bool:
        has_nan = bool(np.isnan(array).any())  # comparing with NaN in mind is slow
        return all(np.array_equal(local, array, has_nan) for local in self.by_client(key))

    def are_tied(self, key: str, other: str) -> bool:
        return all(np.array_equal(arrays[key], arrays[other]) for arrays in self.arrays)

    def is_non_negative(self, key: str) -> bool:
        return all((local >= 0).all() for local in self.by_client(key))

    def exact_mean(self, key: str) -> np.ndarray:
        wide = np.result_type(np.float64, *self.dtypes(key))
        terms = zip(self.by_client(key), self.shares, strict=True)
        return np.asarray(sum(local.astype(wide) * share for local, share in terms))

    def by_client(self, key: str) -> list[np.ndarray]:
        return [arrays[key] for arrays in self.arrays]

    def values(self, flattener: Flattener, minus_start: bool) -> ClientValues:
        def write(client: int, row: Tensor) -> None:
            for key, view in flattener.arrays(row.numpy()).items():
                local = self.arrays[client][key]
                if minus_start:
                    np.subtract(local, flattener.start[key], out=view, dtype=view.dtype)
                else:
                    view[...] = local

        row = torch.from_numpy(np.empty(flattener.size, flattener.dtype))
        return values_on_demand(write, len(self.arrays), row)


def values_on_demand(
    write: Callable[[int, Tensor], None], clients: int, row: Tensor
) -> ClientValues:
    """Return the vectors that `write(client, target)` makes, with `row` as room for one."""

    def made(client: int) -> Tensor:
        write(client, row)
        return row

    return ClientValues(made, clients, len(row), row.dtype, row.device, write)


def compare_updates(first: ClientUpdate, second: ClientUpdate) -> int:
    """Order two terms by rank and then by content, reading no more content than is needed."""
    if first.participant.rank != second.participant.rank:
        return -1 if first.participant.rank < second.participant.rank else 1
    for ours, theirs in zip(first.arrays.values(), second.arrays.values(), strict=True):
        for end in (64, None):
            our_bytes = ours.reshape(-1)[:end].tobytes()
            their_bytes = theirs.reshape(-1)[:end].tobytes()
            if our_bytes != their_bytes:
                return -1 if our_bytes < their_bytes else 1
    return 0
