"""The learning task of one seed: its data, first weights, local training and evaluation."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

import numpy as np
import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from torch.nn.functional import cross_entropy

from airfl._inputs import view_as_tensor
from airfl.flower.arrays import to_arrays, to_record
from airfl.lab.data.dataset import Dataset, load_dataset
from airfl.lab.data.partition import partition
from airfl.lab.data.public import EMBEDDED
from airfl.lab.settings.config import Config
from airfl.lab.training.models import build_model
from airfl.lab.training.sgd import LocalSGD

_WEIGHTS, _PARTITION, _BATCHES = range(3)
_EVALUATION_BATCH = 500


def dataset_of(config: Config) -> Dataset:
    """Load a config's data set."""
    load = _load_once if config.dataset == EMBEDDED else load_dataset
    return load(config.dataset, config.data_dir, config.download, config.image_size)


_load_once = lru_cache(maxsize=1)(load_dataset)


def split_among_clients(config: Config, data: Dataset, seed: int) -> list[torch.Tensor]:
    """Return each client's indices into the training set."""
    parts = partition(
        data.y_train.numpy(),
        config.clients,
        config.partition,
        np.random.default_rng([seed, _PARTITION]),
        alpha=config.alpha,
        shards=config.shards,
        imbalance=config.imbalance,
    )
    return [torch.from_numpy(part) for part in parts]


class Task:
    """Everything about a run but the radio.

    First weights, partition and batch order follow from the seed alone, so that runs with one
    seed differ only in their channel.
    """

    def __init__(self, config: Config, seed: int, data: Dataset | None = None) -> None:
        self._config, self._seed = config, seed
        self._data = data = data or dataset_of(config)
        self._device = torch.device(config.device)
        self._parts = split_among_clients(config, data, seed)
        with self._seeded(_WEIGHTS):
            model = build_model(config.model, tuple(data.x_train.shape[1:]), data.classes)
            model.eval()(data.x_train[:2])  # gives lazy layers their weights
        self._model = model.to(self._device)
        self.initial_arrays = self._saved()

    def train(
        self, arrays: ArrayRecord, client: int, server_round: int, proximal_mu: float = 0.0
    ) -> RecordDict:
        """Run one client's local SGD from `arrays`, and return the content of its reply."""
        config, model, examples = self._config, self._model, self._parts[client]
        self._load(arrays)
        model.train()
        optimizer = LocalSGD(model, config.learning_rate, config.momentum, proximal_mu)
        with self._seeded(_BATCHES, server_round, client):
            for batch in self._batches(examples):
                x = self._data.x_train.index_select(0, batch).to(self._device)
                optimizer.step(cross_entropy(model(x), self._data.y_train[batch].to(self._device)))
        metrics = MetricRecord({"num-examples": len(examples), "partition-id": client})
        return RecordDict({"arrays": self._saved(), "metrics": metrics})

    @torch.no_grad()
    def evaluate(self, server_round: int, arrays: ArrayRecord) -> MetricRecord:
        """Return the accuracy, as a fraction, and the mean loss on the test set."""
        self._load(arrays)
        self._model.eval()
        batches = self._data.x_test.split(_EVALUATION_BATCH)
        scores = torch.cat([self._model(x.to(self._device)).cpu() for x in batches])
        labels = self._data.y_test
        accuracy = int((scores.argmax(dim=1) == labels).sum()) / len(labels)
        return MetricRecord({"accuracy": accuracy, "loss": float(cross_entropy(scores, labels))})

    def client_app(self) -> ClientApp:
        """Return a ClientApp whose node `partition-id` trains on that partition."""
        app = ClientApp()

        @app.train()
        def train(message: Message, context: Context) -> Message:
            settings = message.content.config_records["config"]
            content = self.train(
                message.content.array_records["arrays"],
                int(context.node_config["partition-id"]),
                int(str(settings["server-round"])),
                float(str(settings.get("proximal-mu", 0))),
            )
            return Message(content, reply_to=message)

        return app

    def _load(self, arrays: ArrayRecord) -> None:
        state = {key: view_as_tensor(array) for key, array in to_arrays(arrays).items()}
        self._model.load_state_dict(state)

    def _saved(self) -> ArrayRecord:
        return to_record({key: t.cpu().numpy() for key, t in self._model.state_dict().items()})

    def _batches(self, examples: torch.Tensor) -> Iterator[torch.Tensor]:
        for _ in range(self._config.local_epochs):
            batches = list(examples[torch.randperm(len(examples))].split(self._config.batch_size))
            if len(batches[-1]) == 1 < self._config.batch_size:  # BatchNorm needs two examples
                batches[-2:] = [torch.cat(batches[-2:])]
            yield from batches

    @contextmanager
    def _seeded(self, *stream: int) -> Iterator[None]:
        """Seed torch's global generators for a while: initializers and dropout use no others."""
        seed = int(np.random.SeedSequence([self._seed, *stream]).generate_state(1)[0])
        on_cpu = self._device.type == "cpu"
        devices = [] if on_cpu else [self._device]
        with torch.random.fork_rng(devices, device_type="cuda" if on_cpu else self._device.type):
            (torch.default_generator if on_cpu else torch).manual_seed(seed)
            yield
