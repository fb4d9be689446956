"""One weighted average over the air, on plain arrays."""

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
from airfl.sums.aggregator import Aggregator
from airfl.sums.result import Result

SENDS = ("updates", "weights", "deltas")


@dataclass
class Delivery:
    """An average as the server received it. After a `failure` it must not be used."""

    senders: Sequence[Sender]
    routes: Routes
    base: Arrays  # what the updates are measured from; zeros unless `of_model`
    names: dict[str, str]  # the model's array that each key stands for, if any
    of_model: bool
    part: int  # its place among the sums of its group
    average: Arrays = field(default_factory=dict)
    # For each array that went over the air: ‖y‖², ‖ŷ − y‖² and ⟨ŷ − y, y⟩ of its update y.
    errors: dict[str, np.ndarray] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    plan: Any = None
    failure: str | None = None


class Uplink:
    """The radio's settings, and the sending of one average."""

    _room: torch.Tensor | None = None  # the last sum's updates

    def __init__(self, aggregator: Aggregator, send: str) -> None:
        self.aggregator, self.send = aggregator, _checks.choice("send", send, SENDS)
        if self.send == "weights" and aggregator.compression:
            raise ValueError("a compression works on updates or deltas (got send='weights')")
        if self.send == "weights" and aggregator.radio.privacy:
            raise ValueError("privacy clips updates or deltas (got send='weights')")
        radio = aggregator.radio
        self.is_exact = radio.is_ideal and not (aggregator.compression or radio.privacy)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_room": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"aggregator": state.pop("aggregators", [None])[0]} | state)

    def deliver(self, delivery: Delivery, number: int, group: int) -> None:
        """Fill in `delivery`, a sum of `group` in round `number`."""
        senders, routes, base = delivery.senders, delivery.routes, delivery.base
        when = number, delivery.part, group
        dtypes = {key: routing.mean_dtype(key, base, senders) for key in base}
        with np.errstate(over="ignore", invalid="ignore"):  # overflow is reported below
            average = base | {key: routing.exact_mean(key, senders) for key in routes.exact}
            average |= {key: routing.integer_mean(key, senders) for key in routes.integer}
            if routes.air:
                flattener = Flattener(base, {key: dtypes[key] for key in routes.air})
                average |= self._fly(delivery, flattener, *when)
            else:
                delivery.metrics = self.send_reliably(senders, routes.side_bits, *when)
            average |= {copy: average[key] for copy, key in routes.tied.items()}
            delivery.average = {key: np.asarray(average[key], dtypes[key]) for key in base}
        if any(unexpected_values(delivery.average[k], base[k]) for k in routes.air + routes.exact):
            delivery.failure = delivery.failure or "the aggregate overflows the model's dtype"

    def send_reliably(self, senders: Sequence[Sender], bits: int, *when: int) -> metrics.Metrics:
        """Return the cost of `bits` from each sender, where no values go with them."""
        nothing = ClientValues.of(torch.empty(len(senders), 0, device="cpu"))
        return metrics.of_result(self._sent(senders, nothing, {}, bits, *when))

    def _fly(self, delivery: Delivery, flattener: Flattener, *when: int) -> Arrays:
        """Return the average of the arrays that go over the air."""
        senders, base = delivery.senders, delivery.base
        clients = [sender.arrays for sender in senders]
        updates = flattener.rows(clients, minus_model=True)
        updates = updates if self.is_exact else updates.held(self._room)
        self._room = updates.rows if isinstance(updates.rows, torch.Tensor) else None
        # Groups of float32 rows lose less than −135 dB, which is below any scheme's error.
        exact = updates.weighted_sum(_shares(senders), rounded=True).to(updates.dtype)
        if not exact.isfinite().all():
            delivery.failure = "an update overflows the model's dtype"
            return {}
        whole = self.send == "weights" and delivery.of_model and not self.is_exact
        steps = truths = flattener.split(exact.numpy())
        if not self.is_exact:
            values = flattener.rows(clients, minus_model=False) if whole else updates
            result = self._sent(senders, values, flattener.shapes, delivery.routes.side_bits, *when)
            delivery.plan, delivery.metrics = result.plan, metrics.of_result(result)
            steps = flattener.split(result.value.numpy())
            if (result.silent_share == 1).all():
                delivery.failure = "fading kept every client silent"
            elif whole and result.lost_values:
                delivery.failure = "a block was lost, and with send='weights' it would be zeros"
        for key, step in steps.items():
            if whole:
                step -= base[key]
            if key in delivery.routes.non_negative:
                step[base[key] + step < 0] = 0
            delivery.errors[key] = metrics.error_sums(step, truths[key])
        return {key: base[key] + step for key, step in steps.items()}

    def _sent(
        self, senders: Sequence[Sender], values: ClientValues, shapes: Any, bits: int, *when: int
    ) -> Result:
        air, reports = self.aggregator, [sender.report for sender in senders]
        number, part, group = when
        return air.send(
            values, _shares(senders), _ids(senders, air), shapes, number, part, bits, reports, group
        )


def _shares(senders: Sequence[Sender]) -> torch.Tensor:
    weights = torch.tensor([sender.weight for sender in senders], dtype=torch.float64, device="cpu")
    return weights / weights.sum()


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
