"""The clients of one run: their examples, their states, and their local training."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import numpy as np
import torch
from flwr.app import ArrayRecord, MetricRecord, RecordDict
from torch import Tensor, nn

from airfl.flower.arrays import to_arrays, to_record
from airfl.lab.data.dataset import Dataset
from airfl.lab.seeding import reseed, seeded_globally, stream
from airfl.lab.settings.config import Config
from airfl.lab.training import attacks, objectives
from airfl.lab.training.client import Client, Server, Turn, build_client
from airfl.lab.training.models import frozen_statistics
from airfl.lab.training.optimizers import LocalOptimizer
from airfl.lab.training.sgd import LocalSGD
from airfl.lab.training.together import Together
from airfl.sums.inputs import view_as_tensor

FURTHER = "further"  # the record of what a `Client` sends beside its model

_BATCHES, _STEPS, _SHARED, _ATTACK = 2, 4, 5, 6  # streams of the seed
_TOGETHER_FROM = 8  # clients


class Clients:
    """All of them train on one `model`, in turn or together. `parts` holds their examples."""

    def __init__(
        self, config: Config, seed: int, data: Dataset, parts: Sequence[Tensor], model: nn.Module
    ) -> None:
        self._config, self._seed, self._parts, self.model = config, seed, parts, model
        self._x, self._y, self._device = (
            data.x_train,
            data.scaled(data.y_train),
            torch.device(config.device),
        )
        self._optimizer, self._criterion = (
            LocalOptimizer(config),
            objectives.loss_of(config, data.output_gain),
        )
        self._together = Together(model, self._criterion)
        self.client = build_client(config.client)
        self.states: list[dict[Any, Any]] = [{} for _ in parts]
        self._shared: dict[str, Tensor] = {}
        order = np.random.default_rng([seed, _ATTACK]).permutation(len(parts))
        self.attackers = set(order[: config.attack.get("clients", 0)].tolist())
        if self.attackers and config.attack["type"] == "label-flip":
            theirs, y = torch.cat([parts[client] for client in self.attackers]), self._y
            self._y = y.index_copy(0, theirs, y.amin(dim=0) + y.amax(dim=0) - y[theirs])

    def load(self, arrays: ArrayRecord) -> None:
        """Put `arrays` into the model."""
        self.model.load_state_dict({key: view_as_tensor(a) for key, a in to_arrays(arrays).items()})

    def saved(self) -> ArrayRecord:
        """Return the model's arrays."""
        return to_record({key: t.cpu().numpy() for key, t in self.model.state_dict().items()})

    def untrained(self) -> list[str]:
        """Return the names of the model's buffers and frozen parameters; all, if it is not sent."""
        arrays = self.model.state_dict(keep_vars=True)
        return [k for k, t in arrays.items() if not (t.requires_grad and self.client.sends_model)]

    def train(
        self, arrays: ArrayRecord, clients: Sequence[int], number: int, proximal_mu: float
    ) -> dict[int, RecordDict]:
        """Return the content of each client's reply in round `number`."""
        replies = self._trained(arrays, clients, number, proximal_mu)
        if attackers := self.attackers.intersection(clients):
            rngs = {k: np.random.default_rng([self._seed, _ATTACK, number, k]) for k in attackers}
            model = to_arrays(arrays) if self.client.sends_model else {}
            sent = (own.array_records[FURTHER] for own in replies.values() if FURTHER in own)
            further = to_arrays(next(sent, {}))
            bases = {
                "arrays": {key: own for key, own in model.items() if own.dtype.kind == "f"},
                FURTHER: {key: np.zeros_like(own) for key, own in further.items()},
            }
            summed = {name: base for name, base in bases.items() if base}
            attacks.forge_replies(self._config.attack, summed, replies, rngs)
        return replies

    def _trained(
        self, arrays: ArrayRecord, clients: Sequence[int], number: int, proximal_mu: float
    ) -> dict[int, RecordDict]:
        replies, rate = {}, self._optimizer.rate(number)
        with seeded_globally(0, self._config.device):
            if len(clients) >= _TOGETHER_FROM and self._takes_one_plain_step:
                self.load(arrays)
                return dict(self._stepped_together(clients, number, rate))
            for client in clients:
                self.load(arrays)
                reseed(stream(self._seed, _BATCHES, number, client), self._device.type)
                turn = self._turn(client, number, rate, proximal_mu)
                self._take(turn)
                replies[client] = self._reply(
                    client, self.saved() if self.client.sends_model else arrays, turn
                )
        return replies

    def rehearse(self) -> None:
        """Take one small step, so that a mistake shows at once."""
        turn = self._turn(0, 1, self._optimizer.rate(1), 0.0)
        few = self._parts[0][: 1 if self._config.batch_size == 1 else 2]
        turn.batches = lambda: iter([self._batch(few)])
        with seeded_globally(0, self._config.device):
            self._take(turn)

    @torch.no_grad()
    def receive(
        self, arrays: ArrayRecord, averages: ArrayRecord, examples: float, number: int
    ) -> ArrayRecord:
        """Let the `Client` do the server's part of a round; return the model."""
        self.load(arrays)
        tensors = {
            key: torch.tensor(a, device=self._device) for key, a in to_arrays(averages).items()
        }
        share, seed = examples / sum(map(len, self._parts)), stream(self._seed, _SHARED, number)
        server = Server(self.model, tensors, self._shared, share, number, seed)
        with seeded_globally(seed, self._config.device):
            self.client.receive(server)
        self._check_in_place(server.model, "receive", "server")
        self._shared = server.shared
        return self.saved()

    def _take(self, turn: Turn) -> None:
        self.client.train(turn)
        if self.client.sends_model:
            self._check_in_place(turn.model, "train", "turn")
        self.states[turn.client] = turn.state

    def _check_in_place(self, model: nn.Module, method: str, holder: str) -> None:
        """A wrapper around the same weights does no harm, but other weights would be lost."""
        if model is not self.model and set(model.parameters()).isdisjoint(self.model.parameters()):
            raise ValueError(
                f"{type(self.client).__name__}.{method} replaced {holder}.model: change it in "
                f"place, as by {holder}.model.load_state_dict(…)"
            )

    def _turn(self, client: int, number: int, rate: float, proximal_mu: float) -> Turn:
        self.model.train()
        for layer in self._frozen:
            layer.eval()
        return Turn(
            client,
            number,
            self.model,
            self.states[client],
            self._shared,
            stream(self._seed, _SHARED, number),
            rate,
            self._criterion,
            lambda: map(self._batch, self._indices(client, number)),
            partial(self._optimizer.start, self.model, rate, proximal_mu),
        )

    def _reply(self, client: int, arrays: ArrayRecord, turn: Turn | None = None) -> RecordDict:
        metrics: dict[str, Any] = {"num-examples": len(self._parts[client]), "partition-id": client}
        records: dict[str, Any] = {
            "arrays": arrays,
            "metrics": MetricRecord((turn.logged if turn else {}) | metrics),
        }
        if turn and turn.sent:
            records[FURTHER] = to_record(
                {f"{FURTHER}.{k}": t.cpu().numpy() for k, t in turn.sent.items()}
            )
        return RecordDict(records)

    def _stepped_together(
        self, clients: Sequence[int], number: int, rate: float
    ) -> Iterator[tuple[int, RecordDict]]:
        sgd = LocalSGD(self.model.train(), rate, 0, 0, self._config.weight_decay)
        batches = {
            client: next(self._indices(client, number, shuffled=False)) for client in clients
        }
        in_order = sorted(clients, key=lambda client: (len(batches[client]), client))
        for size, run in groupby(in_order, lambda client: len(batches[client])):
            alike, count = list(run), self._together.chunk(size * self._x[0].numel())
            for chunk in (alike[first : first + count] for first in range(0, len(alike), count)):
                x, y = self._batch(torch.cat([batches[client] for client in chunk]))
                stepped = self._together.stepped(
                    x.unflatten(0, (-1, size)), y.unflatten(0, (-1, size)), sgd
                )
                for client, arrays in zip(chunk, stepped, strict=True):
                    yield client, self._reply(client, to_record(arrays))

    def _indices(self, client: int, number: int, shuffled: bool = True) -> Iterator[Tensor]:
        """Yield a round's batches. Steps draw theirs without replacement, pass after pass."""
        examples, config = self._parts[client], self._config
        size = (
            len(examples) if config.batch_size == "full" else min(config.batch_size, len(examples))
        )
        if config.local_steps and size == len(examples):
            yield from [examples] * config.local_steps
            return
        if config.local_steps:
            rng, in_pass = (
                np.random.default_rng([self._seed, _STEPS, number, client]),
                len(examples) // size,
            )
            for first in range(0, config.local_steps, in_pass):
                count = size * min(in_pass, config.local_steps - first)
                drawn = examples.numpy()[rng.choice(len(examples), count, replace=False)]
                yield from map(torch.from_numpy, drawn.reshape(-1, size))
            return
        for _ in range(config.local_epochs):
            batches = list(
                (examples[torch.randperm(len(examples))] if shuffled else examples).split(size)
            )
            if len(batches[-1]) == 1 < size:  # BatchNorm needs two examples
                batches[-2:] = [torch.cat(batches[-2:])]
            yield from batches

    def _batch(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        x, y = (own.index_select(0, indices).to(self._device) for own in (self._x, self._y))
        return x, y

    @cached_property
    def _frozen(self) -> list[nn.Module]:
        return frozen_statistics(self.model)

    @cached_property
    def _takes_one_plain_step(self) -> bool:
        config = self._config
        whole = config.batch_size == "full" or config.batch_size >= max(map(len, self._parts))
        one_step = config.local_steps == 1 or (
            whole and not config.local_steps and config.local_epochs == 1
        )
        if not (one_step and self._optimizer.is_plain and type(self.client) is Client):
            return False
        self.model.train()
        return self._together.works(*self._batch(self._parts[0][:2]))
