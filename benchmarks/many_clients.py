"""One mini-batch a round for many clients, beside the script that a researcher would write."""

from collections.abc import Callable
from functools import partial

import torch
from measure import Targets, extra_bytes, median_seconds
from torch.nn.functional import cross_entropy

from airfl.lab import Config
from airfl.lab.data.dataset import Dataset
from airfl.lab.training.inputs import dataset_of
from airfl.lab.training.models import build_model
from airfl.lab.training.run import train_run

ROUNDS = 20
# Each radio's scaling, and the most times the bare loop's time that it may take.
LIMITS = {100: {"analog": 1.5, "digital": 3}, 500: {"analog": 2, "digital": 3.5}}
SCALINGS = {"analog": "rms", "digital": "whiten"}


def bare_loop(clients: int, data: Dataset) -> None:
    """Take each client's gradient, add noise to their mean, and step."""
    model = build_model("mlp", tuple(data.x_train.shape[1:]), data.classes)
    weights, parts = list(model.parameters()), torch.randperm(len(data.y_train)).chunk(clients)
    for _ in range(ROUNDS):
        mean = [torch.zeros_like(weight) for weight in weights]
        for part in parts:
            loss = cross_entropy(model(data.x_train[part]), data.y_train[part])
            for total, gradient in zip(mean, torch.autograd.grad(loss, weights), strict=True):
                total.add_(gradient, alpha=1 / clients)
        with torch.no_grad():
            for weight, total in zip(weights, mean, strict=True):
                weight.sub_(total + 1e-4 * torch.randn_like(total), alpha=0.1)
    with torch.no_grad():
        model(data.x_test)


def prepare(clients: int, scheme: str, rounds: int = ROUNDS) -> Callable[[], object]:
    torch.set_num_threads(Config.threads)
    steps = {"local_steps": 1, "batch_size": "full", "rounds": rounds, "evaluate_every": rounds}
    config = Config(schemes=scheme, scaling=SCALINGS[scheme], snr=10, clients=clients, **steps)  # type: ignore[arg-type]
    return partial(train_run, config, config.runs()[0], dataset_of(config))


def prepare_warm(clients: int, scheme: str) -> Callable[[], object]:
    """The first use of `torch.func` imports about 150 MB of code, which is no copy of an update."""
    prepare(8, scheme, 1)()
    return prepare(clients, scheme, 3)


if __name__ == "__main__":
    torch.set_num_threads(Config.threads)
    targets = Targets()
    for count, limits in LIMITS.items():
        jobs = {name: prepare(count, name) for name in limits}
        seconds = median_seconds(
            jobs | {"bare": partial(bare_loop, count, dataset_of(Config()))}, 3
        )
        print(
            f"{count} clients: the bare loop takes {1e3 * seconds['bare'] / ROUNDS:.0f} ms a round"
        )
        for name, limit in limits.items():
            targets.at_most(f"{name} / bare loop", seconds[name] / seconds["bare"], limit)
    for name in SCALINGS:
        copies = extra_bytes(prepare_warm, 500, name) / (500 * 101_770 * 4)
        targets.at_most(f"{name}: memory / the updates of 500 clients", copies, 3)
    targets.finish()
