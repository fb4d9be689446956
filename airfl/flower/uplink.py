"""One weighted average over the air.

With x_k a client's arrays, s the arrays that it started from, and w_k its share of the weights,
the clients send their updates x_k − s. The radio gives an estimate ŷ of y = Σ_k w_k·(x_k − s),
and the server's average is s + ŷ.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from airfl import _checks
from airfl._rows import is_finite
from airfl.flower import metrics, routing
from airfl.flower.arrays import Arrays
from airfl.flower.attacks import attack_of
from airfl.flower.cohort import Cohort
from airfl.flower.flattening import Flattener
from airfl.flower.metrics import SumReport
from airfl.flower.notices import logger
from airfl.flower.routing import Routes
from airfl.flower.screening import unexpected_values
from airfl.scaling.values import ClientValues
from airfl.sums.aggregator import Aggregator
from airfl.sums.result import Result

SENDS = ("updates", "weights", "deltas")

_STATE_FORMAT = 1


@dataclass
class Delivery:
    """One sum: what is sent, and then what the server received."""

    cohort: Cohort
    routes: Routes
    start: Arrays  # what the updates are measured from; zeros unless they are the model's
    names: dict[str, str]  # the model's array that each key stands for, if any
    round: int
    report: SumReport
    average: Arrays = field(default_factory=dict)
    failure: str | None = None  # why `average` must not be used


class Uplink:
    """The radio's settings, and the sending of one average.

    Attributes
    ----------
    aggregator : Aggregator
        The radio, with all that it remembers from sum to sum.
    send : {"updates", "weights", "deltas"}
    is_exact : bool
        Whether an average arrives with no error at all.
    """

    _room: Tensor | None = None  # a matrix that an earlier sum made for updates, to use again

    def __init__(self, aggregator: Aggregator, send: str) -> None:
        self.aggregator = aggregator
        self.send = _checks.choice("send", send, SENDS)
        self._last_reports: dict[Hashable, tuple[float, str]] = {}  # by sum and client
        radio = aggregator.radio
        if self.send == "weights" and aggregator.compression:
            raise ValueError("a compression works on updates or deltas (got send='weights')")
        if self.send == "weights" and radio.privacy:
            raise ValueError("privacy clips updates or deltas (got send='weights')")
        self.is_exact = radio.is_ideal and not (aggregator.compression or radio.privacy)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_room": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "aggregators" in state:  # in a pickle of 0.2.1
            state["aggregator"] = state.pop("aggregators")[0]
        vars(self).update({"_last_reports": {}} | state)

    def checkpoint(self) -> Callable[[], None]:
        """Return what takes back all sums from here on. A sum replaces state, and changes none."""
        ours, aggregators = vars(self).copy(), vars(self.aggregator).copy()

        def restore() -> None:
            vars(self).update(ours)
            vars(self.aggregator).update(aggregators)

        return restore

    def state_dict(self) -> dict[str, Any]:
        """Return all that lasts from one round to the next."""
        return {
            "format": _STATE_FORMAT,
            "aggregator": self.aggregator.state_dict(),
            "last_reports": dict(self._last_reports),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a `state_dict`."""
        if "aggregator" not in state:
            raise ValueError(
                "this is not the state of a wrapper or an AirAverage. One from "
                "aggregator.state_dict() goes to aggregator.load_state_dict()"
            )
        if state["format"] != _STATE_FORMAT:
            raise ValueError(f"the state's format must be {_STATE_FORMAT} (got {state['format']})")
        self.aggregator.load_state_dict(state["aggregator"])
        self._last_reports = dict(state["last_reports"])

    @property
    def is_private(self) -> bool:
        """Whether ε is counted."""
        return bool(self.aggregator.radio.privacy)

    def note_first_round(self, server_round: int) -> None:
        """Under privacy, claim no finite ε if earlier rounds were sent without being counted."""
        counted = self.aggregator.rounds
        if self.is_private and server_round > counted + 1:
            self.aggregator.history = replace(self.aggregator.history, loss=math.inf)
            logger.warning(
                "airfl starts at round %d, but has counted ε for %d rounds only. The total is "
                "unknown, so epsilon is reported as infinite. To resume, load the saved state",
                server_round,
                counted,
            )

    def deliver(self, delivery: Delivery) -> None:
        """Send each array by its route, and fill in the delivery's `average` and `report`."""
        cohort, routes, start = delivery.cohort, delivery.routes, delivery.start
        dtypes = {key: routing.mean_dtype(key, start, cohort) for key in start}
        average = dict(start)  # what no client changed stays bit for bit
        with np.errstate(over="ignore", invalid="ignore"):  # overflow is reported below
            for key in routes.exact:
                average[key] = cohort.exact_mean(key)
            for key in routes.integer:
                average[key] = routing.integer_mean(key, cohort)
            if routes.air:
                flattener = Flattener(start, {key: dtypes[key] for key in routes.air})
                average |= self._average_over_the_air(delivery, flattener)
            else:  # there are side bits all the same
                no_values = torch.empty(len(cohort.participants), 0, device="cpu")
                self._transmit(delivery, ClientValues.of(no_values), {})
            for copy, original in routes.tied.items():
                average[copy] = average[original]
            delivery.average = {key: np.asarray(average[key], dtypes[key]) for key in start}
        for key in routes.air + routes.exact:
            if not delivery.failure and unexpected_values(delivery.average[key], start[key]):
                delivery.failure = "the aggregate overflows the model's dtype"

    def _average_over_the_air(self, delivery: Delivery, flattener: Flattener) -> Arrays:
        """Return s + ŷ. All work is on the clients' device, and only ŷ comes to the host."""
        cohort = delivery.cohort
        updates = cohort.values(flattener, minus_start=True)  # (K, n)
        is_cohorts_matrix = isinstance(updates.rows, Tensor)  # which is not ours to use again
        if not self.is_exact and not is_cohorts_matrix:
            updates = updates.held(self._room)
            self._room = updates.rows if isinstance(updates.rows, Tensor) else None

        # Groups of float32 rows lose less than −135 dB, which is below any scheme's error.
        exact = updates.weighted_sum(_shares(cohort), rounded=True)  # y, (n,)
        if not is_finite(exact):
            delivery.failure = "an update overflows the model's dtype"
            return {}

        if self.is_exact:
            estimate = exact
        elif self.send == "weights" and delivery.report.of_model:
            local_weights = cohort.values(flattener, minus_start=False)
            result = self._transmit(delivery, local_weights, flattener.shapes)
            starts = flattener.start_pieces(exact.device)
            estimate = result.value - torch.cat(list(starts.values()))
            if result.lost_values and not delivery.failure:
                delivery.failure = "a block was lost, and with send='weights' it would be zeros"
        else:
            estimate = self._transmit(delivery, updates, flattener.shapes).value  # ŷ, (n,)

        true_steps = flattener.pieces(exact)
        for key, step in flattener.pieces(estimate).items():
            if key in delivery.routes.non_negative:
                before = torch.tensor(flattener.start[key], device=step.device).flatten()
                step.masked_fill_(before + step < 0, 0)
            delivery.report.errors[key] = metrics.error_sums(step, true_steps[key])
        steps = flattener.arrays(estimate.cpu().numpy())
        return {key: flattener.start[key] + step for key, step in steps.items()}

    def _transmit(
        self, delivery: Delivery, values: ClientValues, shapes: Mapping[str, tuple[int, ...]]
    ) -> Result:
        """Sum `values` by the radio, and note the cost."""
        cohort, report = delivery.cohort, delivery.report
        ids = self._client_ids(cohort)
        result = self.aggregator.send(
            values,
            _shares(cohort),
            ids,
            shapes,
            delivery.round,
            part=report.part,
            side_bits=self._report_bits(delivery, ids) + delivery.routes.array_bits,
            reports=[participant.report for participant in cohort.participants],
            group=report.group,
            attack=attack_of([participant.cheat for participant in cohort.participants]),
        )
        report.plan = result.plan
        report.metrics = metrics.of_result(result)
        if values.size and (result.silent_share == 1).all():
            delivery.failure = "fading kept every client silent"
        return result

    def _report_bits(self, delivery: Delivery, ids: Sequence[Hashable]) -> int:
        """Return the bits in which each client reports its weight and its flags for this sum.

        A scaling with `scale_bits` asks for short reports. One bit then says "as last time", and
        all report in full only if some client is new, or has something else to say.
        """
        routes = delivery.routes
        if not routes.report_bits or not getattr(self.aggregator.radio.scaling, "scale_bits", None):
            return routes.report_bits
        flags = repr(routes)
        reports = {
            (delivery.report.part, client): (participant.weight, flags)
            for client, participant in zip(ids, delivery.cohort.participants, strict=True)
        }
        are_known = reports.items() <= self._last_reports.items()
        self._last_reports = self._last_reports | reports
        return 1 if are_known else 1 + routes.report_bits

    def _client_ids(self, cohort: Cohort) -> list[Hashable]:
        """Return whose each term is. Only a partition id can say which path a client has."""
        radio, compression = self.aggregator.radio, self.aggregator.compression
        if not radio.is_ideal and (radio.channel.places or radio.channel.watts):
            return [participant.partition for participant in cohort.participants]
        ids = [participant.client for participant in cohort.participants]
        if None not in ids and len(set(ids)) == len(ids):
            return ids
        if compression and compression.error_feedback:
            raise ValueError(
                "error feedback keeps a memory for each client, so each needs an id of its own: "
                "have clients report a 'partition-id' metric, or pass weights="
            )
        return list(range(len(ids)))


def _shares(cohort: Cohort) -> Tensor:
    """Return the weights over their sum, (K,), as the radio takes them."""
    listed = [participant.weight for participant in cohort.participants]
    weights = torch.tensor(listed, dtype=torch.float64, device="cpu")
    return weights / weights.sum()
