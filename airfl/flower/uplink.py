"""One weighted average over the air, on plain arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from airfl import _checks, _inputs
from airfl.aggregation import aggregate_values
from airfl.channel import Channel
from airfl.flower import metrics, routing
from airfl.flower.arrays import Arrays
from airfl.flower.flattening import Flattener
from airfl.flower.routing import Routes, Sender
from airfl.flower.screening import unexpected_values
from airfl.scaling import Scaling, Whiten
from airfl.schemes import Ideal, Scheme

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

    def __init__(
        self, scheme: Scheme, channel: Channel, scaling: Scaling | None, seed: int, send: str
    ) -> None:
        self.scheme, self.channel = scheme, channel
        self.scaling = Whiten() if scaling is None else scaling
        _inputs.check_settings(scheme, channel, self.scaling)
        self.send = _checks.choice("send", send, SENDS)
        self._seed = _checks.whole("seed", seed, 0, _checks.MAX_SEED)

    @property
    def is_exact(self) -> bool:
        """Whether every average arrives without error."""
        return isinstance(self.scheme, Ideal)

    def deliver(self, delivery: Delivery, number: int, index: int) -> None:
        """Fill in `delivery`, the `index`-th sum of round `number`."""
        senders, routes, base = delivery.senders, delivery.routes, delivery.base
        dtypes = {key: routing.mean_dtype(key, base, senders) for key in base}
        exactly = routes.exact + (routes.air if self.is_exact else [])
        delivery.metrics = {"nmse": 0.0, "clients": len(senders), "side_bits": 0}
        with np.errstate(over="ignore", invalid="ignore"):  # overflow is reported below
            average = base | {key: routing.exact_mean(key, senders) for key in exactly}
            average |= {key: routing.integer_mean(key, senders) for key in routes.integer}
            if routes.air and not self.is_exact:
                flattener = Flattener(base, {key: dtypes[key] for key in routes.air})
                average |= self._fly(delivery, flattener, number, index)
            average |= {copy: average[key] for copy, key in routes.tied.items()}
            delivery.average = {key: np.asarray(average[key], dtypes[key]) for key in base}
        if not isinstance(self.scheme, Ideal):
            delivery.metrics["side_bits"] += routes.side_bits * len(senders)
        if any(unexpected_values(delivery.average[k], base[k]) for k in routes.air + routes.exact):
            delivery.failure = delivery.failure or "the aggregate overflows the model's dtype"

    def _fly(self, delivery: Delivery, flattener: Flattener, number: int, index: int) -> Arrays:
        """Return the average of the arrays that go over the air."""
        senders, base = delivery.senders, delivery.base
        clients = [sender.arrays for sender in senders]
        weights = torch.tensor([s.weight for s in senders], dtype=torch.float64, device="cpu")
        weights /= weights.sum()
        updates = flattener.rows(clients, minus_model=True)
        if not updates.bounds.isfinite().all():
            delivery.failure = "an update overflows the model's dtype"
            return {}

        whole = self.send == "weights" and delivery.of_model
        values = flattener.rows(clients, minus_model=False) if whole else updates
        stream = (number, 2**32 - index) if index else (number,)
        seed = np.random.SeedSequence(self._seed, spawn_key=stream)
        channel = self._channel_of(senders)
        result = aggregate_values(values, self.scheme, channel, weights, self.scaling, seed)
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
        delivery.metrics |= metrics.of_error(result.value, updates.weighted_sum(weights))
        if result.lost_values >= values.size:
            delivery.failure = "fading kept every client silent"
        return average

    def _channel_of(self, senders: Sequence[Sender]) -> Channel:
        """Return the channel with the path losses of this round's clients."""
        losses = self.channel.path_loss_db
        if losses is None:
            return self.channel
        own = []
        for sender in senders:
            if sender.partition is None or sender.partition >= len(losses):
                raise ValueError(
                    "with path_loss_db, each client must report a 'partition-id' metric from 0 to "
                    f"{len(losses) - 1} that says which loss is its own (got {sender.partition})"
                )
            own.append(losses[sender.partition])
        return replace(self.channel, path_loss_db=tuple(own))
