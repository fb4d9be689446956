"""Replies that stay on a device: each array of all clients as one tensor, (clients, ...).

The lab trains its clients into such tensors. They take the same short road as ordinary replies,
with the same result, and only the received mean comes to the host.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from flwr.app import Message, MetricRecord, RecordDict
from flwr.serverapp.strategy.strategy_utils import aggregate_metricrecords
from torch import Tensor

from airfl.flower import attacks, screening
from airfl.flower.arrays import Arrays, floating_dtype, to_record
from airfl.flower.calls import Outcome
from airfl.flower.cohort import Participant
from airfl.flower.interception import Interceptor
from airfl.flower.joined import JoinedArrays
from airfl.flower.messages import MessageCall
from airfl.flower.screening import MODEL, Unusable, Upload, Weigh
from airfl.flower.stacked_cohort import StackedCohort, Stacks, all_equal, numpy_like
from airfl.flower.sums import Origin, RoundAggregation
from airfl.sums.cheating import Attack


class StackedReplies:
    """A round's replies, to pass to `OverTheAir.aggregate_train`. Only `joined` is written to.

    Iterating over them gives ordinary replies, for a strategy that needs those.

    Parameters
    ----------
    instructions : sequence of Message
        The message that each row answers.
    arrays : mapping of tensors, (clients, ...)
        The clients' local arrays, for every key of the model, on one device.
    reports : sequence of mappings
        Each client's metrics.
    further : mapping of tensors, (clients, ...), optional
        Arrays that are not the model's. They are sent as they are, in one more sum.
    attack : Attack, optional
    further_rows : sequence of int, optional
        The client of each row of `further`, if not all sent some.
    order : sequence of int, optional
        The rows in the order in which their replies arrive.
    joined : JoinedArrays, optional
        The matrix of which some of `arrays` are views. The sum may overwrite it with the updates.
        Its keys are then gone from `arrays`, and the replies cannot be summed again.

    Attributes
    ----------
    further_means : dict of arrays
        After the round, the received means of `further`.
    examples : float
        After the round, the total of the weight metric over the replies that were summed.
    """

    def __init__(
        self,
        instructions: Sequence[Message],
        arrays: Stacks,
        reports: Sequence[Mapping[str, Any]],
        further: Stacks | None = None,
        attack: Attack | None = None,
        further_rows: Sequence[int] | None = None,
        order: Sequence[int] | None = None,
        joined: JoinedArrays | None = None,
    ) -> None:
        self.arrays = _with_float64(arrays)
        self.joined = joined
        self.further = _with_float64(further or {})
        if further_rows is None:
            further_rows = range(len(instructions))
        self.further_row_of = {client: row for row, client in enumerate(further_rows)}
        lengths = {len(stack) for stack in self.arrays.values()} | {len(reports)}
        if lengths != {len(instructions)}:
            raise ValueError("reports and arrays must have one row for each instruction")
        if any(len(rows) != len(further_rows) for rows in self.further.values()):
            raise ValueError("further arrays must have one row for each client that sent some")
        self.order = range(len(instructions)) if order is None else order
        self._instructions = instructions
        self.reports = reports
        self._attack = attack
        self.further_means: Arrays = {}
        self.examples = 0.0

    def __len__(self) -> int:
        return len(self._instructions)

    def __iter__(self) -> Iterator[Message]:
        for row in self.order:
            reply = self.bare_reply(row)
            reply.content["arrays"] = to_record(on_host(self.arrays, row))
            if self.further and row in self.further_row_of:
                further = on_host(self.further, self.further_row_of[row])
                reply.content["further"] = to_record(further)
            yield reply

    def upload(self, row: int) -> Upload:
        """Return what one client reports. Its Flower message, `reply`, is not made yet."""
        node = self._instructions[row].metadata.dst_node_id
        cheat = attacks.cheat_of_row(self._attack, row)
        report = dict(self.reports[row])  # a copy, since a user's `weights` may change it
        return Upload(None, f"node {node}", node, {MODEL: {}}, report, cheat=cheat)

    def bare_reply(self, row: int) -> Message:
        """Return one client's reply without its arrays."""
        content = RecordDict({"metrics": MetricRecord(dict(self.reports[row]))})
        cheat = attacks.cheat_of_row(self._attack, row)
        if cheat != attacks.HONEST:
            attacks.declare_attack(content, cheat.claimed_size, cheat.amplitude)
        return Message(content, reply_to=self._instructions[row])


class StackedCall(MessageCall):
    """A call of `aggregate_train` on the short road, for replies that stay on their device.

    Flower's messages are slow to make, so an upload gets its `reply` only where that is read.
    """

    def __init__(
        self, strategy: Any, server_round: int, replies: StackedReplies, model: Arrays
    ) -> None:
        layout = {key: tuple(stack.shape[1:]) for key, stack in replies.arrays.items()}
        if layout != {key: array.shape for key, array in model.items()}:
            raise ValueError("stacked replies must hold the model's keys, in the model's shapes")
        super().__init__(strategy, server_round, [], model)
        self.uploads = [replies.upload(row) for row in replies.order]
        self._replies = replies
        self._rows = {
            id(upload): row for row, upload in zip(replies.order, self.uploads, strict=True)
        }

    def screen(self, model: Arrays, weigh: Weigh | None) -> None:
        replies = self._replies
        suspects = _suspects(replies.arrays, model)
        further_suspects = _suspects(replies.further, {})
        for upload in self.uploads:
            row = self._rows[id(upload)]
            try:
                screening.check_values(on_host(suspects[row], row), model)
                if row in replies.further_row_of:
                    further_row = replies.further_row_of[row]
                    screening.check_values(on_host(further_suspects[further_row], further_row), {})
                upload.weight = screening.weight_of(upload.metrics, weigh) if weigh else None
            except Unusable as fault:
                upload.fault = fault
                self._make_replies([upload])

    def send(self, aggregation: RoundAggregation, uploads: Sequence[Upload]) -> Arrays:
        replies, model = self._replies, aggregation.model
        members = [(Participant.of(upload), self._rows[id(upload)]) for upload in uploads]
        names = {key: key for key in model}
        origin = Origin.of(model, model, names, of_model=aggregation.uplink.send != "deltas")
        joined = replies.joined if aggregation.may_overwrite else None
        mean = aggregation.send(StackedCohort(members, replies.arrays, joined), origin)
        further_members = [
            (participant, replies.further_row_of[row])
            for participant, row in members
            if row in replies.further_row_of
        ]
        if replies.further and further_members:
            zeros = {}
            for key, stack in replies.further.items():
                zeros[key] = np.zeros(stack.shape[1:], floating_dtype(numpy_like(stack)))
            cohort = StackedCohort(further_members, replies.further)
            replies.further_means = aggregation.send(cohort, Origin(zeros, {}, of_model=False))
        replies.examples = sum(upload.metrics.get(self.weight_key, 0) for upload in uploads)
        return mean

    def with_mean(self, mean: Arrays, uploads: Sequence[Upload]) -> Outcome:
        self._make_replies(uploads[:1])
        return super().with_mean(mean, uploads)

    def with_replies(
        self, strategy: Any, uploads: Sequence[Upload], interceptor: Interceptor | None
    ) -> Outcome:
        whole = []
        for upload in uploads:
            row = self._rows[id(upload)]
            reply = self._replies.bare_reply(row)
            reply.content["arrays"] = to_record(on_host(self._replies.arrays, row))
            whole.append(replace(upload, reply=reply))
        return super().with_replies(strategy, whole, interceptor)

    def _mean_metrics(self, uploads: Sequence[Upload], average: Callable[..., Any]) -> Any:
        reports = [self._replies.reports[self._rows[id(upload)]] for upload in uploads]
        if average is aggregate_metricrecords and _are_same_scalars(reports):
            return _weighted_means(reports, self.weight_key)
        self._make_replies(uploads)
        return super()._mean_metrics(uploads, average)

    def _make_replies(self, uploads: Sequence[Upload]) -> None:
        for upload in uploads:
            upload.reply = self._replies.bare_reply(self._rows[id(upload)])


def on_host(stacks: Stacks, row: int) -> Arrays:
    """Return one client's arrays."""
    return {key: stack[row].cpu().numpy() for key, stack in stacks.items()}


def _are_same_scalars(reports: Sequence[Mapping[str, Any]]) -> bool:
    """Return whether all clients report the same metrics, and each as one number."""
    names = reports[0].keys()
    have_same_names = all(report.keys() == names for report in reports)
    values = (value for report in reports for value in report.values())
    return have_same_names and not any(isinstance(value, list) for value in values)


def _weighted_means(reports: Sequence[Mapping[str, Any]], weight_key: str) -> MetricRecord:
    """Return what Flower's `aggregate_metricrecords` gives, with no record for each client."""
    total = sum(report[weight_key] for report in reports)
    means = {name: 0.0 for name in reports[0] if name != weight_key}
    for report in reports:
        share = report[weight_key] / total
        for name in means:
            means[name] += report[name] * share
    return MetricRecord(dict(means))


def _suspects(stacks: Stacks, model: Arrays) -> defaultdict[int, dict[str, Tensor]]:
    """Return, for each row, the stacks in which it may hold an unexpected NaN or infinity."""
    keys, finite = [], []
    for key, stack in stacks.items():
        if not (stack.is_floating_point() or stack.is_complex()) or not stack.numel():
            continue
        is_mask = key in model and not np.isfinite(model[key]).all()
        if is_mask and all_equal(iter(stack), model[key], stack.device):
            continue
        keys.append(key)
        finite.append(stack.reshape(len(stack), -1).sum(dim=1).isfinite())  # (clients,)
    suspects: defaultdict[int, dict[str, Tensor]] = defaultdict(dict)
    if keys:
        for place, row in torch.nonzero(~torch.stack(finite)).tolist():
            suspects[row][keys[place]] = stacks[keys[place]]
    return suspects


def _with_float64(stacks: Stacks) -> dict[str, Tensor]:
    """Return the tensors without gradients, on a device that has float64, as exact means need."""
    return {
        key: stack.detach().cpu() if stack.device.type == "mps" else stack.detach()
        for key, stack in stacks.items()
    }
