"""One weighted average over the air, on plain arrays."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from airfl import _checks
from airfl.flower import metrics, routing
from airfl.flower.arrays import Arrays
from airfl.flower.flattening import Flattener
from airfl.flower.routing import Routes, Sender
from airfl.flower.screening import unexpected_values
from airfl.scaling.values import ClientValues
from airfl.schemes import Ideal
from airfl.sums.aggregator import Aggregator

SENDS = ("updates", "weights", "deltas")


@dataclass
class Delivery:
    """An average as the server received it. After a `failure` it must not be used."""

    senders: Sequence[Sender]
    routes: Routes
    base: Arrays  # what the updates are measured from; zeros unless `of_model`
    of_model: bool
    average: Arrays = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    plan: Any = None
    failure: str | None = None


class Uplink:
    """The radio's settings, and the sending of one average."""

    def __init__(self, aggregator: Aggregator, send: str) -> None:
        self.send = _checks.choice("send", send, SENDS)
        if self.send == "weights" and aggregator.compression:
            raise ValueError("a compression works on updates or deltas (got send='weights')")
        self.channel = aggregator.radio.channel
        self.has_radio = not isinstance(aggregator.radio.scheme, Ideal)
        self.is_exact = not self.has_radio and aggregator.compression is None
        self.aggregator = aggregator

    def deliver(self, delivery: Delivery, number: int, index: int) -> None:
        """Fill in `delivery`, the `index`-th sum of round `number`."""
        senders, routes, base = delivery.senders, delivery.routes, delivery.base
        dtypes = {key: routing.mean_dtype(key, base, senders) for key in base}
        exactly = routes.exact + (routes.air if self.is_exact else [])
        delivery.metrics = {"nmse": 0.0, "gain": 1.0, "clients": len(senders)}
        with np.errstate(over="ignore", invalid="ignore"):  # overflow is reported below
            average = base | {key: routing.exact_mean(key, senders) for key in exactly}
            average |= {key: routing.integer_mean(key, senders) for key in routes.integer}
            if routes.air and not self.is_exact:
                flattener = Flattener(base, {key: dtypes[key] for key in routes.air})
                average |= self._fly(delivery, flattener, number, index)
            else:
                delivery.metrics |= self.send_reliably(senders, routes.side_bits, number, index)
            average |= {copy: average[key] for copy, key in routes.tied.items()}
            delivery.average = {key: np.asarray(average[key], dtypes[key]) for key in base}
        if any(unexpected_values(delivery.average[k], base[k]) for k in routes.air + routes.exact):
            delivery.failure = delivery.failure or "the aggregate overflows the model's dtype"

    def send_reliably(
        self, senders: Sequence[Sender], bits: int, number: int, index: int
    ) -> metrics.Metrics:
        """Return the cost of `bits` from each sender, where no values go with them."""
        air, count = self.aggregator, len(senders)
        nothing = ClientValues(
            torch.empty(count, 0, device="cpu"), count, 0, torch.float32, torch.device("cpu")
        )
        weights = torch.ones(count, dtype=torch.float64, device="cpu")
        return metrics.of_result(
            air.send(nothing, weights, _ids(senders, air), {}, number, index, bits)
        )

    def _fly(self, delivery: Delivery, flattener: Flattener, number: int, index: int) -> Arrays:
        """Return the average of the arrays that go over the air."""
        senders, base = delivery.senders, delivery.base
        clients = [sender.arrays for sender in senders]
        weights = torch.tensor([s.weight for s in senders], dtype=torch.float64, device="cpu")
        weights /= weights.sum()
        updates = flattener.rows(clients, minus_model=True)
        # Over a few clients, float32 loses less than −135 dB, which is below any scheme's error.
        wide = updates.dtype if len(clients) <= 16 else torch.float64
        exact = updates.weighted_sum(weights, wide).to(updates.dtype)
        if not updates.bounds.isfinite().all():
            delivery.failure = "an update overflows the model's dtype"
            return {}

        whole = self.send == "weights" and delivery.of_model
        values = flattener.rows(clients, minus_model=False) if whole else updates
        air, bits = self.aggregator, delivery.routes.side_bits
        result = air.send(
            values,
            weights,
            _ids(senders, air),
            flattener.shapes,
            number,
            index,
            bits,
            [s.report for s in senders],
        )
        delivery.plan = result.plan
        delivery.metrics |= metrics.of_result(result)
        if whole and result.lost_values:
            delivery.metrics["nmse"] = math.nan
            delivery.failure = "a block was lost, and with send='weights' its values would be zero"
            return {}

        average = {}
        for key, step in flattener.split(result.value.numpy()).items():
            if whole:
                step -= base[key]
            if key in delivery.routes.non_negative:
                step[base[key] + step < 0] = 0
            average[key] = base[key] + step
        delivery.metrics |= metrics.of_error(result.value, exact)
        if (result.silent_share == 1).all():
            delivery.failure = "fading kept every client silent"
        return average


def _ids(senders: Sequence[Sender], air: Aggregator) -> list[Hashable]:
    """Return whose each term is. Only a partition id can say which path a client has."""
    if not air.radio.is_ideal and (air.radio.channel.places or air.radio.channel.watts):
        return [sender.partition for sender in senders]
    ids = [sender.client for sender in senders]
    if None not in ids and len(set(ids)) == len(ids):
        return ids
    if air.compression and air.compression.error_feedback:
        raise ValueError(
            "error feedback keeps a memory for each client, so each needs an id of its own: have "
            "clients report a 'partition-id' metric, or pass weights="
        )
    return list(range(len(ids)))
