"""Users' own models, optimizers, losses, metrics and strategies."""

import copy
import random

import numpy as np
import pytest
import torch
from flwr.app import ConfigRecord
from flwr.serverapp.strategy import FedAvg, FedAvgM
from torch import nn

from airfl import lab
from airfl.lab.training import objectives, optimizers
from airfl.lab.training.models import build_model

RNG = np.random.default_rng(0)


def last(tiny, **changes):
    return lab.compare(**tiny | {"schemes": "ideal"} | changes).rows[-1]


@pytest.mark.parametrize(
    "factory",
    [
        lambda shape, classes: nn.Linear(np.prod(shape), classes),
        lambda a, b: nn.Linear(np.prod(a), b),
        lambda num_classes: nn.Linear(48, num_classes),
        lambda hidden=5, num_classes=10, *, input_dim: nn.Linear(input_dim, num_classes),
        lambda n_classes, in_channels=1: nn.Linear(16 * in_channels, n_classes),
        nn.Linear,
        nn.Linear(48, 7),
    ],
)
def test_usual_signatures_get_the_datas_shape_and_classes(factory):
    assert build_model(factory, (3, 4, 4), 7).weight.shape == (7, 48)


def test_parts_load_from_a_package_with_relative_imports(tiny, tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/__init__.py").write_text("HALF = 0.5")
    (tmp_path / "parts/own.py").write_text(
        "from torch.nn.functional import cross_entropy\nfrom . import HALF\n"
        "def halved(outputs, labels): return HALF * cross_entropy(outputs, labels)\n"
        "def doubled(number, rounds): return 1 / HALF\n"
    )
    file = tmp_path / "parts/own.py"
    own = last(tiny, loss=f"{file}:halved", schedule=f"{file}:doubled", metrics=[f"{file}:halved"])
    assert own["loss"] == own["test_halved"] == pytest.approx(last(tiny)["loss"] / 2, rel=1e-4)


def test_an_own_optimizer_does_what_the_built_in_one_does(tiny):
    tiny |= {"strategy": "fedprox", "strategy_options": {"proximal_mu": 1}, "weight_decay": 0.1}
    own = last(tiny, optimizer=lambda weights, **options: torch.optim.SGD(weights, **options))
    assert own["loss"] == pytest.approx(last(tiny)["loss"], rel=1e-4)


def test_schedules_start_at_the_full_rate():
    factors = {name: [f(n, 4) for n in (1, 3, 4)] for name, f in optimizers.SCHEDULES.items()}
    assert factors["step"] == pytest.approx([1, 0.1, 0.01])
    assert factors["cosine"] == pytest.approx([1, 0.5, 0.1464], abs=1e-4)
    assert factors["linear"] == [1, 0.5, 0.25]


class DropsOddClients(FedAvg):
    def aggregate_train(self, server_round, replies):
        even = [reply for reply in replies if reply.content["metrics"]["partition-id"] % 2 == 0]
        return super().aggregate_train(server_round, even)


class ReadsRepliesTwice(FedAvg):
    def start(self, grid, arrays, rounds, evaluate_fn):
        for number in range(1, rounds + 1):
            messages = self.configure_train(number, arrays, ConfigRecord(), grid)
            replies = grid.send_and_receive(messages)
            assert sum(reply.has_content() for reply in replies) == len(replies)
            arrays, _ = self.aggregate_train(number, replies)
            evaluate_fn(number, arrays)


def test_an_own_loop_gets_a_list_of_replies(tiny):
    assert last(tiny, strategy=ReadsRepliesTwice)["loss"] == last(tiny)["loss"]


def test_an_own_loop_is_not_skipped_for_an_own_client(tiny):
    with pytest.raises(ValueError, match=r"start\(\) of its own"):
        lab.compare(**tiny, strategy=ReadsRepliesTwice, client=lab.Client)


def test_a_clients_assigned_state_lasts_and_a_wrapped_model_trains(tiny):
    class Assigning(lab.Client):
        def train(self, turn):
            turn.state = {"turns": turn.state.get("turns", 0) + 1}
            turn.model = nn.Sequential(turn.model)
            turn.log(turns=turn.state["turns"])
            super().train(turn)

    row = last(tiny, client=Assigning, rounds=3)
    assert (row["turns"], row["loss"]) == (3, last(tiny, rounds=3)["loss"])


@pytest.mark.parametrize("method", ["train", "receive"])
def test_a_replaced_model_is_refused_and_not_lost(tiny, method):
    def replace(self, holder):
        holder.model = copy.deepcopy(holder.model)

    with pytest.raises(ValueError, match=rf"Odd\.{method} replaced"):
        last(tiny, client=type("Odd", (lab.Client,), {method: replace}))


def test_an_own_strategy_as_a_class_or_an_object(tiny):
    assert last(tiny, strategy=DropsOddClients)["clients"] == 2
    own = FedAvgM(server_momentum=0.5)
    results = lab.compare(**tiny, strategy=own)
    assert results.rows == lab.compare(**tiny, strategy="fedavgm").rows
    assert own.momentum_vector is None


def test_regression_finds_the_least_squares_error(tiny, tmp_path):
    x = RNG.normal(size=(600, 3))
    y = 5000 + x @ [300, -200, 100] + 10 * RNG.normal(size=600)
    settings = {"dataset": (x, y), "model": nn.Linear, "loss": "mse", "metrics": "rmse,r2"}
    settings |= {"rounds": 48, "partition": "shards", "schemes": "ideal,analog", "snr": 20}
    results = lab.compare(**tiny | settings, out=tmp_path)
    for entry in results.summary:
        assert entry.metrics["test_rmse"].mean == pytest.approx(10, rel=4 / np.sqrt(2 * 120))
        assert entry.metrics["test_r2"].mean > 0.99
    assert "Test loss after round 48" in (tmp_path / "report.html").read_text()


class Tokens(nn.Module):
    def __init__(self):
        super().__init__()
        self.scores = nn.Embedding(50, 2)

    def forward(self, x):
        return self.scores(x[:, 0])


class Recurrent(nn.GRU):
    def __init__(self):
        super().__init__(3, 2, batch_first=True)

    def forward(self, x):
        return super().forward(x)[0][:, -1]


def test_inputs_arrive_in_the_form_that_the_model_takes(tiny):
    ids = RNG.integers(0, 10, (400, 6))
    assert last(tiny, dataset=(ids, ids[:, 0] % 2), model=Tokens, rounds=6, lr=2)["accuracy"] == 1
    as_floats = last(tiny, dataset=(ids.astype(float), ids[:, 0] % 2))
    assert last(tiny, dataset=(ids, ids[:, 0] % 2)) == as_floats
    series = lab.Config(dataset=(RNG.normal(size=(99, 9, 3)), ids[:99, 0] % 2), model=Recurrent)
    assert lab.Task(series, 0).data.x_train.shape[1:] == (9, 3)


class Jitters(nn.Linear):
    def __init__(self):
        super().__init__(64, 3)

    def forward(self, x):
        return super().forward(x.flatten(1)) * (np.random.rand() + random.random())  # noqa: NPY002


def test_the_seed_covers_numpy_and_python(tiny):
    first = last(tiny, model=Jitters)
    np.random.rand(), random.random()  # noqa: NPY002
    assert last(tiny, model=Jitters) == first


def test_the_worst_client_is_the_one_that_holds_the_missed_class():
    y = np.arange(120) % 3
    model = nn.Linear(3, 3)
    model.load_state_dict({"weight": torch.eye(3)[[0, 1, 1]], "bias": torch.tensor([0, 0, -1.0])})
    data = (np.eye(3)[y], y, np.eye(3)[y], y)
    config = lab.Config(dataset=data, model=model, clients=3, partition="shards", shards=1)
    task = lab.Task(config, 0)
    scores = task.evaluate(0, task.initial_arrays)
    assert (scores["accuracy"], scores["worst_accuracy"]) == (pytest.approx(2 / 3), 0)


def test_the_worst_client_is_never_above_the_mean():
    rows = lab.compare(schemes="ideal", rounds=2, clients=2).rows
    assert all(0 < row["accuracy"] - row["worst_accuracy"] < 0.01 for row in rows)


def test_metrics_match_a_worked_example():
    outputs, labels = torch.eye(2)[[0, 0, 0, 1]], torch.tensor([0, 0, 1, 1])
    assert objectives.METRICS["f1"](outputs, labels) == pytest.approx((4 / 5 + 2 / 3) / 2)
    assert objectives.METRICS["balanced-accuracy"](outputs[1:], labels[1:]) == 0.75
