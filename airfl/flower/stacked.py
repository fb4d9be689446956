"""Replies that stay on a device: each array of all clients as one tensor, (clients, ...).

The lab trains its clients into such tensors. They take the same short road as ordinary replies,
with the same result, and only the received mean comes to the host.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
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
from airfl.flower.cohort import Cohort, Participant, values_on_demand
from airfl.flower.flattening import Flattener
from airfl.flower.interception import Interceptor
from airfl.flower.joined import JoinedArrays
from airfl.flower.messages import MessageCall
from airfl.flower.screening import MODEL, Unusable, Upload, Weigh
from airfl.flower.sums import Origin, RoundAggregation
from airfl.scaling.values import ClientValues
from airfl.sums.cheating import Attack

Stacks = Mapping[str, Tensor]  # by key: all clients' arrays, (clients, ...)

_BLOCK_ENTRIES = 2**22  # that are compared at once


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
        self._reports = reports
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
        """Return what one client reports, with no reply."""
        node = self._instructions[row].metadata.dst_node_id
        cheat = attacks.cheat_of_row(self._attack, row)
        return Upload(None, f"node {node}", node, {MODEL: {}}, self._reports[row], cheat=cheat)

    def bare_reply(self, row: int) -> Message:
        """Return one client's reply without its arrays."""
        content = RecordDict({"metrics": MetricRecord(dict(self._reports[row]))})
        cheat = attacks.cheat_of_row(self._attack, row)
        if cheat != attacks.HONEST:
            attacks.declare_attack(content, cheat.claimed_size, cheat.amplitude)
        return Message(content, reply_to=self._instructions[row])


class StackedCall(MessageCall):
    """A call of `aggregate_train` on the short road, whose replies hold only their metrics.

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
        joined = replies.joined if aggregation.reads_once else None
        mean = aggregation.send(StackedCohort(members, replies.arrays, joined), origin)
        further_members = [
            (participant, replies.further_row_of[row])
            for participant, row in members
            if row in replies.further_row_of
        ]
        if replies.further and further_members:
            zeros = {}
            for key, stack in replies.further.items():
                zeros[key] = np.zeros(stack.shape[1:], floating_dtype(_empty_like(stack)))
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
        reports = [upload.metrics for upload in uploads]
        if average is aggregate_metricrecords and _are_same_scalars(reports):
            return _weighted_means(reports, self.weight_key)
        self._make_replies(uploads)
        return super()._mean_metrics(uploads, average)

    def _make_replies(self, uploads: Sequence[Upload]) -> None:
        for upload in uploads:
            upload.reply = self._replies.bare_reply(self._rows[id(upload)])


class StackedCohort(Cohort):
    """Clients whose arrays are rows of tensors, which stay on their device."""

    def __init__(
        self,
        members: Sequence[tuple[Participant, int]],
        stacks: dict[str, Tensor],
        joined: JoinedArrays | None = None,
    ) -> None:
        """`members` holds each client with its row."""
        weighty = [(participant, row) for participant, row in members if participant.weight > 0]
        weighty.sort(key=lambda member: member[0].rank)
        super().__init__([participant for participant, _ in weighty])
        self._rows = [row for _, row in weighty]
        self._stacks = stacks
        self._joined = joined
        self._dtypes = {key: _empty_like(stack).dtype for key, stack in stacks.items()}

    def dtypes(self, key: str) -> list[np.dtype]:
        return [self._dtypes[key]]

    def first_value(self, key: str) -> Hashable:
        return self._stacks[key][self._rows[0]].flatten()[0].item()

    def all_hold(self, key: str, array: np.ndarray) -> bool:
        stack = self._stacks[key]
        is_expanded = stack.stride(0) == 0  # all rows are one array, as for a frozen layer
        return _all_equal(
            iter(stack[:1]) if is_expanded else self._blocks(key), array, stack.device
        )

    def are_tied(self, key: str, other: str) -> bool:
        pairs = zip(self._blocks(key), self._blocks(other), strict=True)
        return all(bool((ours == theirs).all()) for ours, theirs in pairs)

    def is_non_negative(self, key: str) -> bool:
        return all(bool((block >= 0).all()) for block in self._blocks(key))

    def exact_mean(self, key: str) -> np.ndarray:
        stack = self._stacks[key]
        wide = torch.promote_types(stack.dtype, torch.float64)
        total = torch.zeros(stack.shape[1:], dtype=wide, device=stack.device)
        for row, share in zip(self._rows, self.shares, strict=True):
            total += stack[row].to(wide) * share
        return total.cpu().numpy()

    def by_client(self, key: str) -> list[np.ndarray]:
        return [self._stacks[key][row].cpu().numpy() for row in self._rows]

    def values(self, flattener: Flattener, minus_start: bool) -> ClientValues:
        device = self._stacks[next(iter(flattener.start))].device
        start = flattener.start_vector(device)
        starts = flattener.pieces(start)
        joined = self._joined
        if joined and minus_start and joined.holds(starts) and self._is_all_rows(joined.matrix):
            for key in joined.columns:  # so that nothing takes the updates for models
                del self._stacks[key]
            return joined.into_updates(starts)

        flat_rows = {}  # by key: each row as a flat view
        for key in starts:
            stack = _real(self._stacks[key])
            flat_rows[key] = stack.reshape(len(stack), -1).unbind()

        def write(client: int, target: Tensor) -> None:
            for key, piece in flattener.pieces(target).items():
                local = flat_rows[key][self._rows[client]]
                if minus_start:
                    torch.sub(local, starts[key], out=piece)
                else:
                    piece.copy_(local)

        return values_on_demand(write, len(self._rows), torch.empty_like(start))

    def _is_all_rows(self, matrix: Tensor) -> bool:
        """Return whether the clients are those of the matrix's rows, in their order."""
        return self._rows == list(range(len(matrix)))

    def _blocks(self, key: str) -> Iterator[Tensor]:
        """Yield the first client's array, which settles most questions, then a few at a time."""
        stack = self._stacks[key]
        yield stack[self._rows[0]][None]
        count = max(1, _BLOCK_ENTRIES // max(stack[0].numel(), 1))
        for first in range(1, len(self._rows), count):
            yield stack[self._rows[first : first + count]]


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
        if is_mask and _all_equal(iter(stack), model[key], stack.device):
            continue
        keys.append(key)
        finite.append(stack.reshape(len(stack), -1).sum(dim=1).isfinite())  # (clients,)
    suspects: defaultdict[int, dict[str, Tensor]] = defaultdict(dict)
    if keys:
        for place, row in torch.nonzero(~torch.stack(finite)).tolist():
            suspects[row][keys[place]] = stacks[keys[place]]
    return suspects


def _all_equal(blocks: Iterator[Tensor], array: np.ndarray, device: torch.device) -> bool:
    """Return whether every row of `blocks` equals `array`. NaN counts as equal to NaN."""
    expected = torch.tensor(array, device=device)
    has_nan = bool(np.isnan(array).any())
    for block in blocks:
        same = block == expected
        if has_nan:
            same |= block.isnan() & expected.isnan()
        if not same.all():
            return False
    return True


def _with_float64(stacks: Stacks) -> dict[str, Tensor]:
    """Return the tensors without gradients, on a device that has float64, as exact means need."""
    return {
        key: stack.detach().cpu() if stack.device.type == "mps" else stack.detach()
        for key, stack in stacks.items()
    }


def _real(stack: Tensor) -> Tensor:
    return torch.view_as_real(stack) if stack.is_complex() else stack


def _empty_like(stack: Tensor) -> np.ndarray:
    """Return an array with the tensor's dtype, for which torch has no other public name."""
    return torch.empty(0, dtype=stack.dtype, device="cpu").numpy()
