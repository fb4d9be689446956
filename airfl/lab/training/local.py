"""The clients of one run: their examples, their states, and their local training."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from flwr.app import ArrayRecord, RecordDict
from torch import Tensor, nn

from airfl.flower.arrays import to_arrays
from airfl.lab.data.dataset import Dataset
from airfl.lab.seeding import Stream, reseed, seeded_globally, stream
from airfl.lab.settings.config import Config
from airfl.lab.training import attacks, objectives, together
from airfl.lab.training.batches import Batches
from airfl.lab.training.client import Client, Server, Turn, build_client
from airfl.lab.training.models import frozen_statistics, live_arrays
from airfl.lab.training.optimizers import LocalOptimizer
from airfl.lab.training.room import Room, room_for
from airfl.lab.training.sgd import LocalSGD
from airfl.lab.training.state import own_parts
from airfl.lab.training.together import Together
from airfl.lab.training.trial import try_joint_pass
from airfl.lab.training.uploads import Tensors, Uploads, record_of
from airfl.sums.inputs import view_as_tensor

_MOST_ROUNDS = 1_000_000  # a further training in one round draws as a round that no run reaches


class Clients:
    """All of them train on one `model`, in turn or together. `examples` holds their indices.

    Attributes
    ----------
    client : Client
        The one object that does each client's local training.
    states : list of dict
        Each client's `Turn.state`.
    shared : dict of tensors
        What the server sends down beside the model.
    attackers : set of int
    trained : list of int
        Who has trained since a run last emptied this list.
    """

    def __init__(
        self, config: Config, seed: int, data: Dataset, examples: Sequence[Tensor], model: nn.Module
    ) -> None:
        self._config = config
        self._seed = seed
        self._examples = examples
        self._device = torch.device(config.device)
        self.model = model
        self._optimizer = LocalOptimizer(config)
        self._criterion = objectives.Loss(config)
        self.client = build_client(config.client)
        self.states: list[dict[Any, Any]] = [{} for _ in examples]
        self.shared: Tensors = {}
        self.trained: list[int] = []
        self._draws_ahead = 0
        self._room: Room | None = None  # for the clients' models, kept from round to round

        order = np.random.default_rng([seed, Stream.ATTACK]).permutation(len(examples))
        self.attackers = set(order[: config.attack.get("clients", 0)].tolist())
        labels = data.scaled(data.y_train)
        if self.attackers and config.attack["type"] == "label-flip":
            labels = _flipped(labels, torch.cat([examples[k] for k in self.attackers]))
        self._batches = Batches(config, seed, data.x_train, labels, examples)

    def load(self, arrays: ArrayRecord) -> None:
        """Put `arrays` into the model."""
        self.model.load_state_dict(self._on_device(arrays))

    def saved(self) -> ArrayRecord:
        """Return the model's arrays."""
        return record_of(self.model.state_dict())

    def untrained(self) -> list[str]:
        """Return the names of the model's buffers and frozen parameters; all, if it is not sent."""
        arrays = live_arrays(self.model)
        if not self.client.sends_model:
            return list(arrays)
        return [key for key, array in arrays.items() if not array.requires_grad]

    def train(
        self, arrays: ArrayRecord, clients: Sequence[int], number: int, proximal_mu: float
    ) -> dict[int, RecordDict]:
        """Return the content of each client's reply in round `number`."""
        return self.uploads(arrays, clients, number, proximal_mu).replies()

    def uploads(
        self, arrays: ArrayRecord, clients: Sequence[int], number: int, proximal_mu: float
    ) -> Uploads:
        """Train `clients` from the global `arrays` in round `number`."""
        return self.uploads_from(self._on_device(arrays), clients, number, proximal_mu)

    def uploads_from(
        self,
        start: Tensors,
        clients: Sequence[int],
        number: int,
        proximal_mu: float,
        repeat: int = 0,
    ) -> Uploads:
        """Train `clients` from `start`. They have trained `repeat` times in this round before."""
        self._draws_ahead = repeat * _MOST_ROUNDS
        self.trained += clients
        uploads = Uploads(clients, start, self._room_for(len(clients), start))
        for client in clients:
            examples = len(self._examples[client])
            uploads.reports[client] = {"num-examples": examples, "partition-id": client}
        rate = self._optimizer.rate(number)
        with seeded_globally(0, self._config.device):
            trained_together = self._train_together(uploads, number, rate)
            others = [client for client in clients if client not in trained_together]
            self._train_in_turn(others, uploads, number, rate, proximal_mu)
        attackers = self.attackers.intersection(clients)
        if attackers:
            seed = self._seed
            rngs = {k: np.random.default_rng([seed, Stream.ATTACK, number, k]) for k in attackers}
            attacks.forge(self._config.attack, uploads, rngs, self.client.sends_model)
        return uploads

    def free_room(self) -> None:
        """Let go of the memory that held the latest uploads."""
        self._room = None

    def parts(self) -> dict[str, Any]:
        """Return, by name, the objects that a saved state may refer to, or belong to."""
        parts: dict[str, Any] = {
            "client": self.client,
            "criterion": self._criterion,
            "loss": self._criterion.measure,
            "schedule": self._optimizer.schedule,
        }
        parts |= {f"augment {i}": step for i, step in enumerate(self._batches.augmentation.steps)}
        parts |= {f"module {name}": module for name, module in self.model.named_modules()}
        parts |= {f"weight {name}": weight for name, weight in self.model.named_parameters()}
        return parts

    def rehearse(self) -> None:
        """Take one small step, so that a mistake shows at once."""
        turn = self._turn(0, 1, self._optimizer.rate(1), 0.0)
        few = self._examples[0][: 1 if self._config.batch_size == 1 else 2]
        turn.batches = lambda: iter([self._batches.at(few, self._batches.generator(0, 1))])
        with seeded_globally(0, self._config.device):
            self._take(turn)

    @torch.no_grad()
    def receive(
        self, arrays: ArrayRecord, means: dict[str, np.ndarray], examples: float, number: int
    ) -> ArrayRecord:
        """Let the `Client` do the server's part of a round; return the model.

        `means` are those of the further arrays, and `examples` is what the round's clients hold.
        """
        before = self._on_device(arrays)
        self.model.load_state_dict(before)
        averages = {key: torch.tensor(mean, device=self._device) for key, mean in means.items()}
        share = examples / sum(map(len, self._examples))
        seed = stream(self._seed, Stream.SHARED, number)
        server = Server(self.model, averages, self.shared, share, number, seed)
        with seeded_globally(seed, self._config.device):
            self.client.receive(server)
        self._check_in_place(server.model, "receive", "server")
        self.shared = server.shared
        after = self.model.state_dict()
        if all(_is_same(after[key], before[key]) for key in before):
            return arrays  # which saves a copy to the host
        return self.saved()

    def _train_in_turn(
        self, clients: Sequence[int], uploads: Uploads, number: int, rate: float, proximal_mu: float
    ) -> None:
        for client in clients:
            self.model.load_state_dict(uploads.start)
            draws = number + self._draws_ahead
            reseed(stream(self._seed, Stream.BATCHES, draws, client), self._device.type)
            turn = self._turn(client, number, rate, proximal_mu)
            self._take(turn)
            if self.client.sends_model:
                trained = self.model.state_dict()
                for key, row in uploads.model(client).items():
                    row.copy_(trained[key])
            uploads.reports[client] = turn.logged | uploads.reports[client]
            if turn.sent:
                uploads.further[client] = turn.sent

    def _train_together(self, uploads: Uploads, number: int, rate: float) -> set[int]:
        """Take the one step of those clients that can take it together, and return them."""
        if len(uploads.clients) < together.FEWEST_CLIENTS or self._joint_trainer is None:
            return set()
        self.model.load_state_dict(uploads.start)
        sgd = LocalSGD(self.model.train(), rate, 0, 0, self._config.weight_decay)
        row_of = uploads.row_of
        draws = number + self._draws_ahead
        batch_of = {k: next(self._batches.indices(k, draws, shuffled=False)) for k in row_of}
        trained = set()
        for chunk in self._joint_trainer.chunks({k: len(batch) for k, batch in batch_of.items()}):
            x, y = self._batches.at(torch.cat([batch_of[client] for client in chunk]))
            x = x.unflatten(0, (len(chunk), -1))
            y = y.unflatten(0, (len(chunk), -1))
            rows = [row_of[client] for client in chunk]
            if self._joint_trainer.step(x, y, sgd, uploads.room.stacks, rows):
                trained.update(chunk)
        arrays = self.model.state_dict()
        for key in self.untrained():
            uploads.room.stacks[key].copy_(arrays[key])
        return trained

    def _on_device(self, arrays: ArrayRecord) -> Tensors:
        """Return a record's arrays as tensors, which must not be written to."""
        return {key: view_as_tensor(a).to(self._device) for key, a in to_arrays(arrays).items()}

    def _room_for(self, count: int, start: Tensors) -> Room:
        """Return room for `count` models. A model that is not sent takes no memory."""
        if not self.client.sends_model:
            return Room({key: array.expand(count, *array.shape) for key, array in start.items()})
        if self._room is None or len(self._room) < count:
            self.free_room()
            self._room = room_for(count, live_arrays(self.model))
        return self._room.first(count)

    def _turn(self, client: int, number: int, rate: float, proximal_mu: float) -> Turn:
        self.model.train()
        for layer in self._frozen:
            layer.eval()
        draws = number + self._draws_ahead
        generator = self._batches.generator(client, draws)
        return Turn(
            client=client,
            round=number,
            model=self.model,
            state=self.states[client],
            shared=self.shared,
            seed=stream(self._seed, Stream.SHARED, number),
            rate=rate,
            criterion=self._criterion,
            batches=partial(self._batches.of_round, client, draws, generator),
            _optimizer=partial(self._optimizer.start, self.model, rate, proximal_mu),
        )

    def _take(self, turn: Turn) -> None:
        with self._in_precision():
            self.client.train(turn)
        if self.client.sends_model:
            self._check_in_place(turn.model, "train", "turn")
        self.states[turn.client] = turn.state

    def _in_precision(self) -> AbstractContextManager[Any]:
        if self._config.precision == "float32":
            return nullcontext()
        # The cache would keep the rounded weights of the first step for all later ones.
        return torch.autocast(self._device.type, torch.bfloat16, cache_enabled=False)

    def _check_in_place(self, model: nn.Module, method: str, holder: str) -> None:
        """A wrapper around the same weights does no harm, but other weights would be lost."""
        if model is not self.model and set(model.parameters()).isdisjoint(self.model.parameters()):
            raise ValueError(
                f"{type(self.client).__name__}.{method} replaced {holder}.model: change it in "
                f"place, as by {holder}.model.load_state_dict(…)"
            )

    @cached_property
    def _frozen(self) -> list[nn.Module]:
        return frozen_statistics(self.model)

    @cached_property
    def _joint_trainer(self) -> Together | None:
        """What trains many clients at once, if each takes one plain step and the model allows."""
        has_plain_step = self._optimizer.is_plain and self._config.precision == "float32"
        has_plain_batch = self._batches.one_a_round and not self._config.augment
        if not (type(self.client) is Client and has_plain_step and has_plain_batch):
            return None
        x, y = self._batches.at(self._examples[0][:2])
        parts = own_parts(self.parts())
        pass_size = try_joint_pass(self.model.train(), self._criterion, x, y, parts)
        return Together(self.model, self._criterion, pass_size) if pass_size else None


def _is_same(first: Tensor, second: Tensor) -> bool:
    return first.dtype == second.dtype and torch.equal(first, second)


def _flipped(labels: Tensor, indices: Tensor) -> Tensor:
    """Return the labels with those at `indices` mirrored: y → least + greatest − y."""
    mirrored = labels.amin(dim=0) + labels.amax(dim=0) - labels[indices]
    return labels.index_copy(0, indices, mirrored)
