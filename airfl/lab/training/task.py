"""The learning task of one seed: its data, first weights, local training and evaluation."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from torch import Tensor

from airfl.flower.arrays import to_arrays, to_record
from airfl.lab.data.dataset import Dataset
from airfl.lab.data.partition import partition
from airfl.lab.seeding import seeded_globally
from airfl.lab.settings.config import Config
from airfl.lab.training import objectives
from airfl.lab.training.inputs import dataset_of, model_and_data, outputs_of
from airfl.lab.training.optimizers import LocalOptimizer
from airfl.sums.inputs import view_as_tensor

_WEIGHTS, _PARTITION, _BATCHES, _EVALUATION = range(4)
_EVALUATION_BATCH = 500
_DECILES = np.linspace(0.1, 0.9, 9)


class Task:
    """Everything about a run but the radio.

    First weights, partition and batch order follow from the seed alone, so that runs with one
    seed differ only in their channel. The seed covers torch's, NumPy's and Python's generators.
    """

    def __init__(self, config: Config, seed: int, data: Dataset | None = None) -> None:
        config = config.variant(config.schemes[0], (0,) * len(config.sweep))
        self._config, self._seed, self._device = config, seed, torch.device(config.device)
        model, data = model_and_data(config, data or dataset_of(config), self._stream(_WEIGHTS))
        self.data = data.validating(config.validation) if config.validation else data
        self._parts = self._split_among_clients()
        self._owners = torch.empty(len(self.data.y_train), dtype=torch.int64)
        for client, part in enumerate(self._parts):
            self._owners[part] = client
        self._model = model.to(self._device)
        self._optimizer = LocalOptimizer(config)
        self._loss, self._metrics = objectives.loss_of(config), objectives.metrics_of(config)
        self.initial_arrays = self._saved()

    def train(
        self, arrays: ArrayRecord, client: int, server_round: int, proximal_mu: float = 0.0
    ) -> RecordDict:
        """Run one client's local training from `arrays`, and return the content of its reply."""
        examples = self._parts[client]
        self._load(arrays)
        with seeded_globally(self._stream(_BATCHES, server_round, client), self._config.device):
            self._descend(self._batches(examples), server_round, proximal_mu)
        metrics = MetricRecord({"num-examples": len(examples), "partition-id": client})
        return RecordDict({"arrays": self._saved(), "metrics": metrics})

    @torch.no_grad()
    def evaluate(self, server_round: int, arrays: ArrayRecord) -> MetricRecord:
        """Return the accuracy, as a fraction, the mean loss and further metrics on the test set.

        `worst_accuracy` is the least of any client's, where each class of the test set is shared
        among the clients as it is in training. Under regression both accuracies are NaN.
        """
        self._load(arrays)
        self._model.eval()
        labels, accuracy, worst = self.data.y_test, math.nan, math.nan
        with seeded_globally(self._stream(_EVALUATION, server_round), self._config.device):
            batches = self.data.x_test.split(_EVALUATION_BATCH)
            outputs = torch.cat(
                [outputs_of(self._model, x.to(self._device)).cpu() for x in batches]
            )
            loss = float(self._loss(outputs, labels))
            own = {name: float(measure(outputs, labels)) for name, measure in self._metrics.items()}
        if not self.data.regression:
            accuracy = int((outputs.argmax(dim=1) == labels).sum()) / len(labels)
            worst = self._worst_accuracy(outputs)
        further = {f"test_{name}": value for name, value in own.items()}
        return MetricRecord(
            {"accuracy": accuracy, "loss": loss, "worst_accuracy": worst, **further}
        )

    def client_app(self) -> ClientApp:
        """Return a ClientApp whose node `partition-id` trains on that partition."""
        app = ClientApp()

        @app.train()
        def train(message: Message, context: Context) -> Message:
            (settings,) = message.content.config_records.values()
            (arrays,) = message.content.array_records.values()
            content = self.train(
                arrays,
                int(context.node_config["partition-id"]),
                int(str(settings["server-round"])),
                float(str(settings.get("proximal-mu", 0))),
            )
            return Message(content, reply_to=message)

        return app

    def rehearse(self) -> None:
        """Take one small step, and try each metric, so that a mistake in them shows at once."""
        with seeded_globally(0, self._config.device):
            self._descend(iter([torch.arange(min(2, self._config.batch_size))]), 1, 0.0)
        if self._metrics:
            self.evaluate(0, self.initial_arrays)

    def _worst_accuracy(self, outputs: Tensor) -> float:
        labels, held, classes = self.data.y_test, self.data.y_train, outputs.shape[1]
        hits = labels[outputs.argmax(dim=1) == labels]
        counts = torch.stack([own.bincount(minlength=classes) for own in (hits, labels)], dim=1)
        shares = counts.double()[held] / held.bincount()[held, None]
        totals = shares.new_zeros(len(self._parts), 2).index_add_(0, self._owners, shares)
        return float((totals[:, 0] / totals[:, 1]).nan_to_num(1).min())

    def _descend(self, batches: Iterator[Tensor], server_round: int, proximal_mu: float) -> None:
        model, data = self._model.train(), self.data
        step = self._optimizer.start(model, server_round, proximal_mu)
        for batch in batches:
            x = data.x_train.index_select(0, batch).to(self._device)
            y = data.y_train.index_select(0, batch).to(self._device)
            step(self._loss(outputs_of(model, x), y))

    def _split_among_clients(self) -> list[Tensor]:
        """Return each client's indices. For regression, deciles stand in for classes."""
        config, labels = self._config, self.data.y_train.numpy()
        if self.data.regression:
            labels = np.digitize(labels[:, 0], np.quantile(labels[:, 0], _DECILES))
        parts = partition(
            labels,
            config.clients,
            config.partition,
            np.random.default_rng([self._seed, _PARTITION]),
            alpha=config.alpha,
            shards=config.shards,
            imbalance=config.imbalance,
        )
        return [torch.from_numpy(part) for part in parts]

    def _load(self, arrays: ArrayRecord) -> None:
        state = {key: view_as_tensor(array) for key, array in to_arrays(arrays).items()}
        self._model.load_state_dict(state)

    def _saved(self) -> ArrayRecord:
        return to_record({key: t.cpu().numpy() for key, t in self._model.state_dict().items()})

    def _batches(self, examples: Tensor) -> Iterator[Tensor]:
        for _ in range(self._config.local_epochs):
            batches = list(examples[torch.randperm(len(examples))].split(self._config.batch_size))
            if len(batches[-1]) == 1 < self._config.batch_size:  # BatchNorm needs two examples
                batches[-2:] = [torch.cat(batches[-2:])]
            yield from batches

    def _stream(self, *names: int) -> int:
        return int(np.random.SeedSequence([self._seed, *names]).generate_state(1)[0])
