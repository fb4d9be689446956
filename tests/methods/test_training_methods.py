"""The gallery's local training against what it must reduce to."""

import pytest
import torch
from distillation import Distillation
from helpers import generator
from scaffold import Scaffold
from subspace import Subspace
from torch import nn

from airfl import lab

pytestmark = pytest.mark.usefixtures("no_figures")

X = torch.randn(120, 3, generator=generator())
CLASSES = (X[:, 0] > 0).long()


def final(tmp_path, name, **settings):
    options = {"schemes": "ideal", "batch_size": "full", "standardize": False, "clients": 4}
    results = lab.compare(**options | settings, out=tmp_path / name, save_models=True)
    return torch.load(next(iter(results.models.values()))), results


def test_scaffold_reaches_the_least_squares_solution_that_fedavg_drifts_from(tmp_path):
    x = X * torch.tensor([0.3, 0.6, 1, 1.4]).repeat_interleave(30)[:, None]
    y = x[:, :1] * torch.tensor([3.0, -1, 2, -2]).repeat_interleave(30)[:, None]
    settings = {
        "dataset": (x, y, x, y),
        "model": lambda: nn.Linear(3, 1, bias=False),
        "partition": lambda x, y, clients, rng: torch.arange(120).chunk(4),
        "loss": "mse",
        "local_steps": 10,
        "learning_rate": 0.05,
        "rounds": 40,
    }
    best = torch.linalg.lstsq(x, y).solution.T
    corrected, drifting = (
        final(tmp_path, n, **settings, client=c)[0] for n, c in (("a", Scaffold), ("b", {}))
    )
    assert (corrected["weight"] - best).norm() < 1e-3 < 0.1 < (drifting["weight"] - best).norm()


def test_a_subspace_of_full_rank_is_plain_averaging_and_a_small_one_sends_its_coefficients(
    tmp_path,
):
    settings = {
        "dataset": (X, CLASSES),
        "model": lambda: nn.Sequential(nn.Linear(3, 2)),
        "local_steps": 3,
        "rounds": 3,
    }
    whole, plain = (
        final(tmp_path, n, **settings, client=c)[0]
        for n, c in (("a", Subspace((3,), 1)), ("b", {}))
    )
    torch.testing.assert_close(whole, plain)
    radio = {
        "schemes": "analog",
        "snr": 10,
        "scheme": {"analog": {"slots": 1}},
        "client": Subspace((2,), 1),
    }
    assert final(tmp_path, "c", **settings | radio)[1].rows[0]["channel_uses"] == (2 * 2 + 2) / 2


def test_the_teacher_is_the_mean_output_of_each_class_and_no_model_is_sent(tmp_path):
    teachers = []

    class Watched(Distillation):
        def receive(self, server):
            super().receive(server)
            teachers.append(server.shared["teacher"])

    settings = {
        "dataset": (X, CLASSES, X, CLASSES),
        "model": lambda: nn.Linear(3, 2),
        "client": Watched,
        "learning_rate": 1,
    }
    weights, results = final(tmp_path, "a", **settings, rounds=8, imbalance=0.5)
    outputs = (X @ weights["weight"].T + weights["bias"]).softmax(dim=1)  # still the first model
    expected = torch.stack([outputs[CLASSES.eq(own)].mean(dim=0) for own in (0, 1)])
    torch.testing.assert_close(teachers[0], expected)
    assert results.rows[-1]["accuracy"] > results.rows[-1]["worst_accuracy"]
    assert results.rows[-1]["worst_accuracy"] > 0.8
