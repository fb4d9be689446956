"""One mini-batch a round for many clients, beside the script that a researcher would write."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from measure import Targets, extra_bytes, median_seconds
from torch import Tensor
from torch.nn.functional import cross_entropy

import airfl
from airfl.lab import Config
from airfl.lab.data.dataset import Dataset
from airfl.lab.training.inputs import dataset_of
from airfl.lab.training.models import build_model
from airfl.lab.training.run import train_run

ROUNDS = 20
# By the number of clients and the scheme: the most times the bare loop's time that it may take.
LIMITS = {100: {"analog": 1.0, "digital": 1.6}, 500: {"analog": 1.2, "digital": 2.2}}
SCALINGS = {"analog": "rms", "digital": "whiten"}
AT_ONCE = 40  # clients, whose gradients `vmap` takes in one call
MLP_BYTES = 101_770 * 4


def chosen_device(description: str | None) -> str:
    """Return the device that the command line names."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu", help="such as cuda")
    return parser.parse_args().device


def bare_loop(clients: int, data: Dataset, device: str) -> float:
    """Take each client's gradient, add noise to their mean, and step. Return the test loss."""
    model = build_model("mlp", tuple(data.x_train.shape[1:]), data.classes).to(device)
    weights = list(model.parameters())
    parts = torch.randperm(len(data.y_train)).chunk(clients)
    for _ in range(ROUNDS):
        mean = [torch.zeros_like(weight) for weight in weights]
        for part in parts:
            x, y = data.x_train[part].to(device), data.y_train[part].to(device)
            gradients = torch.autograd.grad(cross_entropy(model(x), y), weights)
            for total, gradient in zip(mean, gradients, strict=True):
                total.add_(gradient, alpha=1 / clients)
        with torch.no_grad():
            for weight, total in zip(weights, mean, strict=True):
                weight.sub_(total + 1e-4 * torch.randn_like(total), alpha=0.1)
    with torch.no_grad():
        return float(cross_entropy(model(data.x_test.to(device)), data.y_test.to(device)))


def aggregator_loop(clients: int, scheme: str, data: Dataset, device: str) -> float:
    """A script around airfl's radio, with no lab: all gradients by `vmap`, one sum, and a step."""
    model = build_model("mlp", tuple(data.x_train.shape[1:]), data.classes).to(device)
    weights = {name: weight.detach() for name, weight in model.named_parameters()}
    sizes = [weight.numel() for weight in weights.values()]
    config = study(clients, scheme, device)
    air = airfl.Aggregator(config.built(scheme), airfl.Channel(10), scaling=config.built_scaling())

    def loss(weights: dict[str, Tensor], x: Tensor, y: Tensor) -> Tensor:
        return cross_entropy(torch.func.functional_call(model, weights, (x,)), y)

    gradients_of = torch.func.vmap(torch.func.grad(loss), in_dims=(None, 0, 0))
    parts = torch.randperm(len(data.y_train)).view(clients, -1)
    matrix = torch.empty(clients, sum(sizes), device=device)
    for _ in range(ROUNDS):
        for part, rows in zip(parts.split(AT_ONCE), matrix.split(AT_ONCE), strict=True):
            x, y = data.x_train[part].to(device), data.y_train[part].to(device)
            gradients = gradients_of(weights, x, y).values()
            torch.cat([gradient.flatten(1) for gradient in gradients], dim=1, out=rows)
        steps = air(matrix, [1 / clients] * clients).value.split(sizes)
        for weight, step in zip(weights.values(), steps, strict=True):
            weight.sub_(step.view_as(weight), alpha=0.1)
    with torch.no_grad():
        return float(cross_entropy(model(data.x_test.to(device)), data.y_test.to(device)))


def study(clients: int, scheme: str, device: str, rounds: int = ROUNDS) -> Config:
    settings: dict[str, Any] = {"schemes": scheme, "scaling": SCALINGS[scheme], "snr": 10}
    settings |= {"clients": clients, "local_steps": 1, "batch_size": "full", "device": device}
    return Config(**settings, rounds=rounds, evaluate_every=rounds)


def prepare(clients: int, scheme: str, device: str, rounds: int = ROUNDS) -> Callable[[], object]:
    torch.set_num_threads(Config.threads)
    config = study(clients, scheme, device, rounds)
    return partial(train_run, config, config.runs()[0], dataset_of(config))


def prepare_warm(clients: int, scheme: str) -> Callable[[], object]:
    """The first use of `torch.func` imports about 150 MB of code, which is no copy of an update."""
    prepare(8, scheme, "cpu", rounds=1)()
    return prepare(clients, scheme, "cpu", rounds=3)


if __name__ == "__main__":
    place = chosen_device(__doc__)
    torch.set_num_threads(Config.threads)
    targets = Targets()
    for count, limits in LIMITS.items():
        print(f"{count} clients on {place}: timing {ROUNDS} rounds of each ...", flush=True)
        jobs = {name: prepare(count, name, place) for name in limits}
        digits = dataset_of(Config())
        jobs["bare"] = partial(bare_loop, count, digits, place)
        for name in limits:
            jobs[f"{name} script"] = partial(aggregator_loop, count, name, digits, place)
        seconds = median_seconds(jobs, repeats=3)
        print(f"  the bare loop takes {1e3 * seconds['bare'] / ROUNDS:.0f} ms a round")
        for name, limit in limits.items():
            targets.at_most(f"{name} / bare loop", seconds[name] / seconds["bare"], limit)
            script = seconds[f"{name} script"] / seconds["bare"]
            print(f"    a script around Aggregator takes {script:.2f}")
    print("500 clients on cpu: measuring memory ...", flush=True)
    for name in SCALINGS:
        copies = extra_bytes(prepare_warm, 500, name) / (500 * MLP_BYTES)
        targets.at_most(f"{name}: memory / the updates of 500 clients", copies, 3)
    targets.finish()
