"""What the clients of one round have to send, held where they trained."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from torch import Tensor

from airfl.flower.arrays import to_record
from airfl.flower.attacks import HONEST, Cheat, attack_of, declare_attack
from airfl.flower.stacked import StackedReplies
from airfl.lab.training.room import Room

FURTHER = "further"  # the record of what a `Client` sends beside its model

Tensors = dict[str, Tensor]


@dataclass
class Uploads:
    """One round's local results.

    Attributes
    ----------
    clients : list of int
        In the order in which they were asked.
    start : dict of tensors
        The global model that they started from.
    room : Room
        Their models after training, each in its row of `row_of`. The next round writes over them.
    further : dict
        By client, what it passed to `turn.send`, if anything.
    reports : dict
        By client, its number of examples, its id and what it logged.
    cheats : dict
        By client, the factors by which an attacker breaks the radio's rules.
    """

    clients: Sequence[int]
    start: Tensors
    room: Room
    further: dict[int, Tensors] = field(default_factory=dict)
    reports: dict[int, dict[str, Any]] = field(default_factory=dict)
    cheats: dict[int, Cheat] = field(default_factory=dict)

    @cached_property
    def row_of(self) -> dict[int, int]:
        """Each client's row. The rows are sorted by client, as the terms of a sum are."""
        return {client: row for row, client in enumerate(sorted(self.clients))}

    def model(self, client: int) -> Tensors:
        """Return views of one client's arrays."""
        return {key: stack[self.row_of[client]] for key, stack in self.room.stacks.items()}

    def updates(self, skipped: Collection[str]) -> Sequence[Tensor]:
        """Return each client's flat update, but for the `skipped` arrays. It is made when read."""
        start = {key: array for key, array in self.start.items() if key not in skipped}
        return _Updates(self, start) if start else []

    def stacked(self, instructions: Sequence[Message]) -> StackedReplies:
        """Return the replies to each client's instruction, for a sum on the device.

        That sum may overwrite the models, so they pass to the replies, and are gone from here.
        """
        room = self.room
        del self.room
        instruction_of = dict(zip(self.clients, instructions, strict=True))
        senders = [client for client in self.clients if client in self.further]
        return StackedReplies(
            instructions=[instruction_of[client] for client in self.row_of],
            arrays=room.stacks,
            reports=[self.reports[client] for client in self.row_of],
            further=_stacked([self.further[client] for client in senders]),
            attack=attack_of([self.cheats.get(client, HONEST) for client in self.row_of]),
            further_rows=[self.row_of[client] for client in senders],
            order=[self.row_of[client] for client in self.clients],
            joined=room.joined,
        )

    def replies(self) -> dict[int, RecordDict]:
        """Return, by client, the content of its reply to Flower. This copies all to the host."""
        return {client: self._reply(client) for client in self.clients}

    def _reply(self, client: int) -> RecordDict:
        metrics = MetricRecord(self.reports[client])
        content = RecordDict({"arrays": record_of(self.model(client)), "metrics": metrics})
        if client in self.further:
            sent = self.further[client]
            content[FURTHER] = record_of({f"{FURTHER}.{name}": sent[name] for name in sent})
        if client in self.cheats:
            declare_attack(content, self.cheats[client].claimed_size, self.cheats[client].amplitude)
        return content


class _Updates(Sequence[Tensor]):
    def __init__(self, uploads: Uploads, start: Tensors) -> None:
        self._uploads = uploads
        self._start = start

    def __len__(self) -> int:
        return len(self._uploads.clients)

    def __getitem__(self, place: Any) -> Any:
        client = self._uploads.clients[place]
        return flat_update(self._uploads.model(client), self._start)


def _stacked(sent: Sequence[Tensors]) -> Tensors:
    """Return each further array of all its senders as one tensor, (senders, *shape)."""
    if not sent:
        return {}
    shapes = [{name: tuple(array.shape) for name, array in arrays.items()} for arrays in sent]
    for other in shapes:
        if other != shapes[0]:
            raise ValueError(
                "what clients pass to turn.send must be alike in keys and shapes "
                f"(got {shapes[0]} and {other})"
            )
    return {f"{FURTHER}.{name}": torch.stack([arrays[name] for arrays in sent]) for name in sent[0]}


def record_of(tensors: Mapping[str, Tensor]) -> ArrayRecord:
    """Return tensors on any device as Flower's record."""
    return to_record({key: tensor.cpu().numpy() for key, tensor in tensors.items()})


def flat_update(arrays: Mapping[str, Tensor], start: Mapping[str, Tensor]) -> Tensor:
    """Return local − global for the arrays of `start`, end to end, (n,)."""
    return torch.cat([(arrays[key] - start[key]).flatten() for key in start])
