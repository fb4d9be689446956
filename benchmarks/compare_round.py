"""A round of `airfl compare`, beside a bare PyTorch loop with the same training."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from many_clients import chosen_device
from measure import Targets, extra_bytes, median_seconds
from torch.nn.functional import cross_entropy

from airfl import Analog, Channel, aggregate
from airfl.lab import Config
from airfl.lab.data.dataset import Dataset
from airfl.lab.training.inputs import dataset_of
from airfl.lab.training.models import build_model
from airfl.lab.training.run import train_run

Job = Callable[[], object]

RESNET_BYTES = 11_181_642 * 4


def bare_loop(config: Config, data: Dataset) -> float:
    """Federated averaging with no Flower and no radio; returns the final accuracy."""
    device = config.device
    model = build_model(config.model, tuple(data.x_train.shape[1:]), data.classes).to(device)
    parts = torch.randperm(len(data.y_train)).chunk(config.clients)
    shared = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    for _ in range(config.rounds):
        mean = {name: torch.zeros_like(array, dtype=torch.float) for name, array in shared.items()}
        for part in parts:
            model.train().load_state_dict(shared)
            optimizer = torch.optim.SGD(model.parameters(), config.learning_rate)
            for batch in part[torch.randperm(len(part))].split(config.batch_size):
                x, y = data.x_train[batch].to(device), data.y_train[batch].to(device)
                optimizer.zero_grad()
                cross_entropy(model(x), y).backward()
                optimizer.step()
            for name, tensor in model.state_dict().items():
                mean[name].add_(tensor, alpha=1 / len(parts))
        shared = mean
        model.eval().load_state_dict(shared)
        with torch.no_grad():
            scores = torch.cat([model(x.to(device)) for x in data.x_test.split(500)]).cpu()
            cross_entropy(scores, data.y_test)
            accuracy = float((scores.argmax(dim=1) == data.y_test).float().mean())
    return accuracy


def both_loops(config: Config) -> dict[str, Job]:
    torch.set_num_threads(Config.threads)
    data = dataset_of(config)
    return {
        "bare": partial(bare_loop, config, data),
        "airfl": partial(train_run, config, config.runs()[0], data),
    }


def time_round(targets: Targets, config: Config, repeats: int, limit: float) -> None:
    name = f"{config.model}, {config.schemes[0]}"
    print(f"{name}, on {config.device}: timing {config.rounds} rounds of each ...", flush=True)
    seconds = median_seconds(both_loops(config), repeats)
    print(f"  the bare loop takes {1e3 * seconds['bare'] / config.rounds:.0f} ms a round")
    targets.at_most(f"{name}: airfl / bare loop", seconds["airfl"] / seconds["bare"], limit)


def resnet_study(device: str) -> Config:
    """Ten clients take one step each, on 32 images of CIFAR's shape."""
    x = np.random.default_rng(0).standard_normal((320, 3, 32, 32), np.float32)
    y = np.arange(len(x)) % 10
    return Config(
        model="resnet18",
        dataset=(x, y, x[:100], y[:100]),
        schemes="analog",
        snr=10,
        rounds=2,
        learning_rate=0.01,
        device=device,
    )


def time_resnet(targets: Targets, device: str) -> None:
    """Time the round, and show how much of it is the sum, and how much the scaling's rotation."""
    config = resnet_study(device)
    print(f"resnet18, analog, on {device}: timing {config.rounds} rounds of each ...", flush=True)
    updates = torch.randn(config.clients, RESNET_BYTES // 4, device=device)
    jobs = both_loops(config)
    jobs["rms"] = both_loops(replace(config, scaling="rms"))["airfl"]
    jobs["sum"] = lambda: float(aggregate(updates, Analog(), Channel(10), seed=0).value[0])
    seconds = median_seconds(jobs, repeats=3)
    bare_round = seconds["bare"] / config.rounds
    print(f"  the bare loop takes {1e3 * bare_round:.0f} ms a round")
    targets.at_most("resnet18, analog: airfl / bare loop", seconds["airfl"] / seconds["bare"], 1.2)
    print(f"    one sum alone takes {seconds['sum'] / bare_round:.2f}")
    print(f"    with scaling = 'rms', airfl takes {seconds['rms'] / seconds['bare']:.2f}")


def resnet_loop(name: str) -> Job:
    """The first use of a library imports code, which is no copy of an update."""
    both_loops(Config(schemes="analog", snr=10, rounds=1, model="linear"))[name]()
    build_model("resnet18", (3, 32, 32), 10)
    return both_loops(resnet_study("cpu"))[name]


def resnet_memory(targets: Targets) -> None:
    print("resnet18, analog, on cpu: measuring memory ...", flush=True)
    bare, ours = (extra_bytes(resnet_loop, name) for name in ("bare", "airfl"))
    print(f"  the bare loop takes {bare / 1e6:.0f} MB, and airfl {ours / 1e6:.0f} MB")
    copies = (ours - bare) / (Config.clients * RESNET_BYTES)
    targets.at_most("memory beyond the bare loop's / the clients' updates", copies, 1.5)


def small_clients(clients: int) -> Job:
    """Return one round of `clients` clients with 20 examples each, and 17,802 parameters."""
    x = np.random.default_rng(0).normal(size=(20 * clients, 128))
    y = np.arange(len(x)) % 10
    data = (x, y, x[:99], y[:99])
    config = Config(schemes="digital", snr=10, rounds=1, clients=clients, dataset=data)
    return both_loops(config)["airfl"]


def growth(targets: Targets) -> None:
    print("100 and 1,000 clients, on cpu: measuring growth ...", flush=True)
    seconds = median_seconds({str(count): small_clients(count) for count in (100, 1000)}, repeats=3)
    a_client = seconds["1000"] / seconds["100"] / 10
    targets.at_most("time a client, 1,000 / 100 clients", a_client, 1.5)
    few, many = (extra_bytes(small_clients, count) / count for count in (100, 1000))
    targets.at_most("memory a client, 1,000 / 100 clients", many / few, 1.5)


if __name__ == "__main__":
    place = chosen_device(__doc__)
    torch.set_num_threads(Config.threads)
    targets = Targets()
    for kind, rounds in (("mlp", 10), ("cnn", 2)):
        study = Config(schemes="digital", snr=10, model=kind, rounds=rounds, device=place)
        time_round(targets, study, repeats=7, limit=1.25)
    time_resnet(targets, place)
    resnet_memory(targets)
    growth(targets)
    targets.finish()
