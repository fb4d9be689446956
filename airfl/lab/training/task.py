"""The learning task of one seed: its data, first weights, clients and evaluation."""

import math
from statistics import fmean
from typing import Any

import numpy as np
import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from torch import Tensor, nn

from airfl.lab.data import partition
from airfl.lab.data.dataset import Dataset
from airfl.lab.seeding import seeded_globally, stream
from airfl.lab.settings.config import Config
from airfl.lab.settings.importing import resolve
from airfl.lab.training import objectives
from airfl.lab.training.client import Client
from airfl.lab.training.inputs import dataset_of, model_and_data, outputs_of
from airfl.lab.training.local import Clients

_WEIGHTS, _PARTITION, _EVALUATION = 0, 1, 3  # streams of the seed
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
        model, whole = model_and_data(config, data or dataset_of(config), stream(seed, _WEIGHTS))
        self.data = whole.validating(config.validation) if config.validation else whole
        if config.regression and config.standardize is not False and objectives.is_built_in(config):
            self.data = self.data.with_scaled_targets()
        self._parts = list(map(torch.from_numpy, self._split_among_clients(len(whole.y_train))))
        self.clients = Clients(config, seed, self.data, self._parts, model.to(self._device))
        self._loss, self._metrics = objectives.loss_of(config), objectives.metrics_of(config)
        self.initial_arrays = self.clients.saved()

    def train(
        self, arrays: ArrayRecord, client: int, server_round: int, proximal_mu: float = 0.0
    ) -> RecordDict:
        """Run one client's local training from `arrays`, and return the content of its reply."""
        return self.clients.train(arrays, [client], server_round, proximal_mu)[client]

    @torch.no_grad()
    def evaluate(self, server_round: int, arrays: ArrayRecord) -> MetricRecord:
        """Return the accuracy, as a fraction, the mean loss and further metrics on the test set.

        `worst_accuracy` is the least of any client's, where each class of the test set is shared
        among the clients as it is in training. Under regression both accuracies are NaN.
        """
        clients, scores = self.clients, []
        personal = type(clients.client).own_model is not Client.own_model
        with seeded_globally(stream(self._seed, _EVALUATION, server_round), self._config.device):
            for state in clients.states if personal else [{}]:
                clients.load(arrays)
                own = clients.client.own_model(clients.model, state)
                scores.append(self._scores(clients.model if own is None else own))
        means = {name: fmean(own[name] for own in scores) for name in scores[0]}
        if personal:
            means["worst_accuracy"] = min(own["accuracy"] for own in scores)
        return MetricRecord(dict(means))

    def client_app(self) -> ClientApp:
        """Return a ClientApp whose node `partition-id` trains on that partition."""
        app = ClientApp()

        @app.train()
        def train(message: Message, context: Context) -> Message:
            arrays, number, proximal_mu = instructions(message)
            client = int(context.node_config["partition-id"])
            return Message(self.train(arrays, client, number, proximal_mu), reply_to=message)

        return app

    def rehearse(self) -> None:
        """Take one small step, and try each metric, so that a mistake in them shows at once."""
        self.clients.rehearse()
        if self._metrics:
            self.evaluate(0, self.initial_arrays)

    def _scores(self, model: nn.Module) -> dict[str, float]:
        model.eval()
        labels, accuracy, worst = self.data.y_test, math.nan, math.nan
        batches = self.data.x_test.split(_EVALUATION_BATCH)
        outputs = torch.cat([outputs_of(model, x.to(self._device)).cpu() for x in batches])
        outputs = self.data.unscaled(outputs)
        if not self.data.regression:
            accuracy = int((outputs.argmax(dim=1) == labels).sum()) / len(labels)
            worst = self._worst_accuracy(outputs)
        scores = {
            "accuracy": accuracy,
            "loss": float(self._loss(outputs, labels)),
            "worst_accuracy": worst,
        }
        return scores | {
            f"test_{name}": float(own(outputs, labels)) for name, own in self._metrics.items()
        }

    def _worst_accuracy(self, outputs: Tensor) -> float:
        labels, classes = self.data.y_test, outputs.shape[1]
        held = self.data.y_train[torch.cat(self._parts)]
        owners = torch.repeat_interleave(torch.tensor(list(map(len, self._parts))))
        hits = labels[outputs.argmax(dim=1) == labels]
        counts = torch.stack([own.bincount(minlength=classes) for own in (hits, labels)], dim=1)
        shares = counts.double()[held] / held.bincount()[held, None]
        totals = shares.new_zeros(len(self._parts), 2).index_add_(0, owners, shares)
        return float((totals[:, 0] / totals[:, 1]).nan_to_num(1).min())

    def _split_among_clients(self, examples: int) -> list[np.ndarray]:
        """Return each client's indices. For regression, deciles stand in for classes."""
        config, data, labels = self._config, self.data, self.data.y_train.numpy()
        rng = np.random.default_rng([self._seed, _PARTITION])
        if data.owners is not None:
            return partition.checked(
                "client_column", data.owners.numpy(), len(labels), config.clients
            )
        if config.partition not in partition.PARTITIONS:
            own = resolve("partition", config.partition, {})
            with seeded_globally(stream(self._seed, _PARTITION)):
                answer = own(data.x_train, data.y_train, config.clients, rng)
            return partition.checked(
                getattr(own, "__name__", "partition"), answer, len(labels), config.clients
            )
        if data.regression:
            labels = np.digitize(labels[:, 0], np.quantile(labels[:, 0], _DECILES))
        sizes = np.array(config.client_sizes)
        if sizes.sum() > examples:
            raise ValueError(
                f"client_sizes add up to {sizes.sum():g}, of {examples} training examples"
            )
        shares = sizes if sizes.sum() <= 1 + 1e-9 else sizes / examples
        options: dict[str, Any] = {
            "alpha": config.alpha,
            "shards": config.shards,
            "imbalance": config.imbalance,
        }
        return partition.partition(
            labels, config.clients, config.partition, rng, shares=shares, **options
        )


def instructions(message: Message) -> tuple[ArrayRecord, int, float]:
    """Return a training message's model, round and FedProx's μ."""
    (settings,) = message.content.config_records.values()
    (arrays,) = message.content.array_records.values()
    return arrays, int(str(settings["server-round"])), float(str(settings.get("proximal-mu", 0)))
