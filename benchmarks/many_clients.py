"""One mini-batch a round for many clients, beside the script that a researcher would write."""

import argparse
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import torch
from measure import Targets, extra_bytes, median_seconds
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, linear, one_hot

import airfl
from airfl.lab import Config
from airfl.lab.data.dataset import Dataset
from airfl.lab.training.inputs import dataset_of
from airfl.lab.training.models import build_model
from airfl.lab.training.run import train_run

ROUNDS = 20
# By the number of clients and the scheme: the most times the bare loop's time that it may take.
LIMITS = {100: {"analog": 1.0, "digital": 1.6}, 500: {"analog": 1.2, "digital": 2.2}}
REPEATS = {100: 7, 500: 3}  # short jobs vary more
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


def by_vmap(model: nn.Module, x: Tensor, y: Tensor, matrix: Tensor) -> None:
    """Write each client's gradient to its row, for any model. `x` is (clients, batch, ...)."""
    weights = {name: weight.detach() for name, weight in model.named_parameters()}

    def loss(weights: dict[str, Tensor], x: Tensor, y: Tensor) -> Tensor:
        return cross_entropy(torch.func.functional_call(model, weights, (x,)), y)

    gradients_of = torch.func.vmap(torch.func.grad(loss), in_dims=(None, 0, 0))
    for first in range(0, len(matrix), AT_ONCE):
        chunk = slice(first, first + AT_ONCE)
        gradients = gradients_of(weights, x[chunk], y[chunk]).values()
        torch.cat([gradient.flatten(1) for gradient in gradients], dim=1, out=matrix[chunk])


def by_hand(model: nn.Module, x: Tensor, y: Tensor, matrix: Tensor) -> None:
    """`by_vmap` for the MLP alone, with its backward pass written out."""
    w1, b1, w2, b2 = weights = [weight.detach() for weight in model.parameters()]
    inputs = x.flatten(2)
    hidden = linear(inputs, w1, b1).relu_()
    probabilities = linear(hidden, w2, b2).softmax(dim=2)
    output_deltas = (probabilities - one_hot(y, len(b2))) / y.shape[1]
    hidden_deltas = (output_deltas @ w2) * (hidden > 0)

    of_w1, of_b1, of_w2, of_b2 = matrix.split([weight.numel() for weight in weights], dim=1)
    for deltas, their_inputs, row in zip(hidden_deltas, inputs, of_w1, strict=True):
        torch.mm(deltas.T, their_inputs, out=row.view_as(w1))
    of_b1.copy_(hidden_deltas.sum(dim=1))
    of_w2.copy_((output_deltas.mT @ hidden).flatten(1))
    of_b2.copy_(output_deltas.sum(dim=1))


def script(config: Config, data: Dataset, write_gradients: Callable[..., None]) -> float:
    """A script around airfl's radio, with no lab and no Flower. Return the test loss."""
    clients, device = config.clients, config.device
    model = build_model("mlp", tuple(data.x_train.shape[1:]), data.classes).to(device)
    weights = [weight.detach() for weight in model.parameters()]
    sizes = [weight.numel() for weight in weights]
    scheme = config.built(config.schemes[0])
    air = airfl.Aggregator(scheme, airfl.Channel(10), scaling=config.built_scaling())

    parts = torch.randperm(len(data.y_train)).view(clients, -1)
    x, y = data.x_train[parts].to(device), data.y_train[parts].to(device)
    matrix = torch.empty(clients, sum(sizes), device=device)
    for _ in range(ROUNDS):
        write_gradients(model, x, y, matrix)
        steps = air(matrix, [1 / clients] * clients).value.split(sizes)
        for weight, step in zip(weights, steps, strict=True):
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
    ways = {"by vmap": by_vmap, "by hand": by_hand}
    for count, limits in LIMITS.items():
        print(f"{count} clients on {place}: timing {ROUNDS} rounds of each ...", flush=True)
        jobs = {name: prepare(count, name, place) for name in limits}
        digits = dataset_of(Config())
        jobs["bare"] = partial(bare_loop, count, digits, place)
        for name, (way, write) in product(limits, ways.items()):
            jobs[f"{name} {way}"] = partial(script, study(count, name, place), digits, write)
        seconds = median_seconds(jobs, repeats=REPEATS[count])
        print(f"  the bare loop takes {1e3 * seconds['bare'] / ROUNDS:.0f} ms a round")
        for name, limit in limits.items():
            targets.at_most(f"{name} / bare loop", seconds[name] / seconds["bare"], limit)
            for way in ways:
                ratio = seconds[f"{name} {way}"] / seconds["bare"]
                print(f"    a script around Aggregator, with gradients {way}, takes {ratio:.2f}")
    print("500 clients on cpu: measuring memory ...", flush=True)
    for name in SCALINGS:
        copies = extra_bytes(prepare_warm, 500, name) / (500 * MLP_BYTES)
        targets.at_most(f"{name}: memory / the updates of 500 clients", copies, 3)
    targets.finish()
