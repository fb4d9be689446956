"""A round's aggregation by `OverTheAir`, beside plain FedAvg on the same replies."""

import logging
from collections.abc import Callable
from functools import partial

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg, Strategy
from measure import Targets, extra_bytes, median_seconds

import airfl
from airfl.flower import InProcessGrid, OverTheAir
from airfl.lab.training.models import resnet18

CASES = {"ResNet-18, 10 clients": 10, "100,000 parameters, 1,000 clients": 1000}
SCHEMES = {"digital": airfl.Digital(), "adaptive": airfl.Adaptive(), "hybrid": airfl.Hybrid()}


def first_model(clients: int) -> dict[str, np.ndarray]:
    if clients == 10:
        return {key: t.numpy() for key, t in resnet18((3, 32, 32), 1000).state_dict().items()}
    return {"weight": np.zeros((100, 999), np.float32), "bias": np.zeros(100, np.float32)}


def make_replies(clients: int, strategies: list[Strategy]) -> list[Message]:
    """Configure one round of each strategy, and return made-up replies to it."""
    logging.getLogger("flwr").setLevel(logging.ERROR)
    model, rng = first_model(clients), np.random.default_rng(0)
    arrays = ArrayRecord({key: Array(array) for key, array in model.items()})
    for strategy in strategies:
        sent = strategy.configure_train(
            1, arrays, ConfigRecord(), InProcessGrid(ClientApp(), clients)
        )

    def trained(array: np.ndarray) -> Array:
        step = 1e-3 * rng.standard_normal(array.shape, np.float32) if array.ndim else 1
        return Array(np.asarray(array + step))

    def content() -> RecordDict:
        local = ArrayRecord({key: trained(array) for key, array in model.items()})
        return RecordDict({"arrays": local, "metrics": MetricRecord({"num-examples": 100})})

    return [Message(content(), reply_to=message) for message in sent]


def prepare(clients: int, scheme: str) -> Callable[[], object]:
    strategy = OverTheAir(FedAvg(), SCHEMES[scheme], airfl.Channel(10))
    return partial(strategy.aggregate_train, 1, make_replies(clients, [strategy]))


if __name__ == "__main__":
    targets = Targets()
    for case, count in CASES.items():
        plain = FedAvg()
        wrapped = {name: OverTheAir(FedAvg(), s, airfl.Channel(10)) for name, s in SCHEMES.items()}
        compressed = {
            str(own): OverTheAir(FedAvg(), airfl.Digital(), airfl.Channel(10), compression=own)
            for own in (airfl.RandomK(0.1), airfl.LowRank(8))
            if count == 10
        }
        everything: dict[str, Strategy] = {"FedAvg": plain, **wrapped, **compressed}
        replies = make_replies(count, list(everything.values()))
        size = sum(reply.content.array_records["arrays"].count_bytes() for reply in replies)
        jobs = {name: partial(s.aggregate_train, 1, replies) for name, s in everything.items()}
        seconds = median_seconds(jobs, repeats=3)
        print(f"{case}: FedAvg takes {seconds['FedAvg']:.2f} s on {size / 1e6:.0f} MB of replies")
        for name in SCHEMES:
            targets.at_most(f"{name}: time / FedAvg's", seconds[name] / seconds["FedAvg"], 10)
            extra = extra_bytes(prepare, count, name)
            targets.at_most(f"{name}: extra memory / the replies", extra / size, 1)
        for name in compressed:
            targets.at_most(f"{name} / digital", seconds[name] / seconds["digital"], 1)
    targets.finish()
