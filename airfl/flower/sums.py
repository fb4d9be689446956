"""The averages that a strategy takes in one round, each sent over the air as it is asked for."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from airfl.flower import metrics, reference, routing
from airfl.flower.arrays import Arrays, shapes
from airfl.flower.routing import Sender
from airfl.flower.screening import MODEL, Unusable, Upload, checked_weight
from airfl.flower.uplink import Delivery, Uplink

_DELTA_MARGIN = 4  # 6 dB: below it, replies that are merely far from the model stay updates


class RoundLost(Exception):
    """Why the model has to stay as it was. It ends the strategy's hook early."""


class Sums:
    """One round's deliveries. Randomness depends on the seed, `number` and their order alone."""

    def __init__(
        self, uplink: Uplink, number: int, model: Arrays, exact: set[str], uploads: Sequence[Upload]
    ) -> None:
        self._uplink, self._number, self._model, self._exact = uplink, number, model, exact
        self._statistics = routing.statistics(model)
        self._uploads = uploads
        self._by_content: dict[bytes, list[Upload]] | None = None
        self.deliveries: list[Delivery] = []
        self._further, self._has_first = count(1), False
        self.took_for_deltas = False
        self.reliable_bits = 0

    @property
    def main(self) -> Delivery | None:
        """The model's sum: the first one of updates, or else the first one."""
        return min(self.deliveries, key=lambda delivery: not delivery.of_model, default=None)

    def of_record(self, name: str) -> Arrays:
        """Return the average of one record of the replies, by the weights that screening found."""
        terms = [(upload.records[name], upload.weight, upload) for upload in self._uploads]
        return self.average(terms, further=name != MODEL)

    def average(
        self, terms: Sequence[tuple[Arrays, object, Upload | None]], further: bool = False
    ) -> Arrays:
        """Return the weighted average of (arrays, weight, whose they are) as it is received."""
        senders = self._senders(terms)
        first = senders[0].arrays
        for earlier in self.deliveries:  # averaging what was already received sends nothing
            if all(_same(sender.arrays, earlier.average) for sender in senders):
                return dict(earlier.average)
        names = reference.counterparts(first, self._model)
        base = {key: self._model[name] for key, name in names.items()}
        margin = 1 if further or any(d.of_model for d in self.deliveries) else _DELTA_MARGIN
        of_model = self._uplink.send != "deltas"
        if of_model and reference.look_like_deltas(first, base, margin):
            of_model, self.took_for_deltas = False, True

        average: Arrays = {}
        if base:
            start = base if of_model else {k: np.zeros_like(array) for k, array in base.items()}
            average |= self._deliver(senders, start, names, of_model, further)
        # Arrays that the model lacks, such as control variates, have a scale of their own.
        if rest := {k: np.zeros(a.shape, _float(a)) for k, a in first.items() if k not in base}:
            average |= self._deliver(senders, rest, {}, False, True)
        return {key: average[key] for key in first}

    def unsent_arrays(self) -> int:
        """Count, in bits, the arrays of the replies that were in no sum; return how many."""
        records = self._uploads[0].records
        arrays = [(key, array) for record in records.values() for key, array in record.items()]
        for delivery in self.deliveries:
            for key, sent in delivery.base.items():
                alike = [i for i, (_, array) in enumerate(arrays) if array.shape == sent.shape]
                if alike:
                    arrays.pop(min(alike, key=lambda i: arrays[i][0] != key))
        changed = [a for key, a in arrays if not np.array_equal(a, self._model.get(key, ()))]
        self.reliable_bits = 8 * sum(array.nbytes for array in changed)
        return len(changed)

    def metrics(self, left_out: int) -> metrics.Metrics:
        """Return what the round cost, and its error."""
        channel = self._uplink.channel
        ordered = sorted(self.deliveries, key=lambda delivery: delivery is not self.main)
        costs = [delivery.metrics for delivery in ordered]
        if self.reliable_bits and self.main:
            index = next(self._further)
            costs.append(
                self._uplink.send_reliably(
                    self.main.senders, self.reliable_bits, self._number, index
                )
            )
        history = self._uplink.aggregator.history
        busiest = max(map(history.mean_power, history.accounts), default=0.0)
        rest = {"received_snr_db": channel.snr_db, "left_out": left_out, "long_term_power": busiest}
        total = metrics.joined([*costs, rest])
        return total | ({"joules": total["energy"] * channel.watts} if channel.watts else {})

    def _deliver(
        self,
        senders: list[Sender],
        base: Arrays,
        names: dict[str, str],
        of_model: bool,
        further: bool,
    ) -> Arrays:
        exact = {key for key, name in names.items() if name in self._exact}
        known = {k: self._statistics[name] for k, name in names.items() if name in self._statistics}
        routes = routing.route(base, senders, exact, known)
        if not of_model:
            routes = replace(routes, non_negative=[])
        delivery = Delivery(senders, routes, base, of_model and not further)
        # Sum 0 is the model's, even where further records were sent before it.
        index = next(self._further) if further or self._has_first else 0
        self._has_first |= not further
        self._uplink.deliver(delivery, self._number, index)
        self.deliveries.append(delivery)
        if delivery.failure:
            raise RoundLost(delivery.failure)
        return delivery.average

    def _senders(self, terms: Sequence[tuple[Arrays, object, Upload | None]]) -> list[Sender]:
        """Return the terms of positive weight, ordered by neither arrival nor node ids."""
        senders, taken = [], set()
        keys = [key for key in self._model | terms[0][0] if key in terms[0][0]] if terms else []
        for place, (arrays, weight, upload) in enumerate(terms):
            if upload is None:
                matches = [u for u in self._holders(arrays) if id(u) not in taken]
                in_order = [self._uploads[place]] if len(terms) == len(self._uploads) else [None]
                upload = (matches or in_order)[0]
                taken.add(id(upload))
            if shapes(arrays) != shapes(terms[0][0]):
                raise ValueError("the arrays that the strategy averages differ in keys or shapes")
            arrays = {key: arrays[key] for key in keys}
            partition = upload.partition if upload else None
            client = upload.node if upload and partition is None else partition
            try:
                senders.append(
                    Sender(
                        arrays,
                        checked_weight(weight),
                        partition,
                        client,
                        upload.metrics if upload else {},
                    )
                )
            except Unusable as fault:
                raise ValueError(f"the strategy averages a reply, but {fault}") from None
        if not (senders := [sender for sender in senders if sender.weight > 0]):
            raise RoundLost("the total weight is zero")
        return sorted(senders, key=_Place)

    def _holders(self, arrays: Arrays) -> list[Upload]:
        """Return the uploads that hold `arrays`, for an averaging function that gets no names."""
        if self._by_content is None:
            self._by_content = {}
            for upload in self._uploads:
                for array in upload.records[MODEL].values():
                    self._by_content.setdefault(_mark(array), []).append(upload)
        found = (self._by_content.get(_mark(array), []) for array in arrays.values())
        return min(found, key=len, default=[])


class _Place:
    """Orders senders by partition id, weight and content, reading no more content than needed."""

    def __init__(self, sender: Sender) -> None:
        self._head = (-1 if sender.partition is None else sender.partition, sender.weight)
        self._arrays = list(sender.arrays.values())

    def __lt__(self, other: "_Place") -> bool:
        if self._head != other._head:
            return self._head < other._head
        for ours, theirs in zip(self._arrays, other._arrays, strict=True):
            for end in (64, None):
                left, right = (array.reshape(-1)[:end].tobytes() for array in (ours, theirs))
                if left != right:
                    return left < right
        return False


def _mark(array: np.ndarray) -> bytes:
    return array.reshape(-1)[:: array.size // 64 + 1].tobytes()


def _same(ours: Arrays, theirs: Arrays) -> bool:
    return ours.keys() == theirs.keys() and all(np.array_equal(ours[k], theirs[k]) for k in ours)


def _float(array: np.ndarray) -> np.dtype:
    return array.dtype if array.dtype.kind in "fc" else np.dtype(float)
