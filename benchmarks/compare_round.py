"""A round of `airfl compare` under Digital, beside a bare PyTorch loop with the same work."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from measure import Targets, extra_bytes, median_seconds
from torch.nn.functional import cross_entropy

from airfl.lab import Config
from airfl.lab.data.dataset import Dataset
from airfl.lab.training.inputs import dataset_of
from airfl.lab.training.models import build_model
from airfl.lab.training.run import train_run


def bare_loop(config: Config, data: Dataset) -> float:
    """Federated averaging with no Flower and no radio; returns the final accuracy."""
    model = build_model(config.model, tuple(data.x_train.shape[1:]), data.classes)
    parts = torch.randperm(len(data.y_train)).chunk(config.clients)
    shared = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    for _ in range(config.rounds):
        mean = {name: torch.zeros_like(tensor) for name, tensor in shared.items()}
        for part in parts:
            model.load_state_dict(shared)
            optimizer = torch.optim.SGD(model.parameters(), config.learning_rate)
            for batch in part[torch.randperm(len(part))].split(config.batch_size):
                optimizer.zero_grad()
                cross_entropy(model(data.x_train[batch]), data.y_train[batch]).backward()
                optimizer.step()
            for name, tensor in model.state_dict().items():
                mean[name].add_(tensor, alpha=1 / len(parts))
        model.load_state_dict(shared := mean)
        with torch.no_grad():
            scores = torch.cat([model(x) for x in data.x_test.split(500)])
            cross_entropy(scores, data.y_test)
            accuracy = float((scores.argmax(dim=1) == data.y_test).float().mean())
    return accuracy


def many_clients(clients: int) -> Callable[[], object]:
    """Return one round of `clients` clients with 20 examples each, and 17,802 parameters."""
    x = np.random.default_rng(0).normal(size=(20 * clients, 128))
    y = np.arange(len(x)) % 10
    config = Config(
        schemes="digital", snr=10, rounds=1, clients=clients, dataset=(x, y, x[:99], y[:99])
    )
    return partial(train_run, config, config.runs()[0], dataset_of(config))


def growth(targets: Targets) -> None:
    seconds = median_seconds({str(count): many_clients(count) for count in (100, 1000)}, repeats=3)
    targets.at_most(
        "time a client, 1,000 / 100 clients", seconds["1000"] / seconds["100"] / 10, 1.5
    )
    few, many = (extra_bytes(many_clients, count) / count for count in (100, 1000))
    targets.at_most("memory a client, 1,000 / 100 clients", many / few, 1.5)


if __name__ == "__main__":
    torch.set_num_threads(Config.threads)
    targets = Targets()
    for name, rounds in (("mlp", 10), ("cnn", 2)):
        settings = Config(schemes="digital", snr=10, model=name, rounds=rounds)
        images = dataset_of(settings)
        jobs: dict[str, Callable[[], object]] = {
            "bare": partial(bare_loop, settings, images),
            "airfl": partial(train_run, settings, settings.runs()[0], images),
        }
        seconds = median_seconds(jobs, repeats=7)
        print(
            name, {who: f"{1e3 * taken / rounds:.0f} ms a round" for who, taken in seconds.items()}
        )
        targets.at_most(f"{name}: airfl / bare loop", seconds["airfl"] / seconds["bare"], 1.25)
    growth(targets)
    targets.finish()
