import copy
import random

import numpy as np
import pytest
import torch

import airfl
from airfl import lab
from airfl.lab.training.sgd import LocalSGD


def accuracies(results):
    return {(entry.scheme, entry.snr_db): entry.accuracy.mean for entry in results.summary}


def test_at_15_db_all_three_schemes_pass_0_77():
    results = lab.compare(schemes="ideal,analog,digital", snr=15)
    assert len(results.rows) == 3 * 10
    assert min(accuracies(results).values()) > 0.77


def test_without_its_gain_digital_trains_at_minus_20_db():
    schemes = {"ideal": airfl.Ideal(), "unbiased": airfl.Digital(unbiased=True)}
    ideal, unbiased = lab.compare(schemes=schemes, snr=-20).summary
    assert unbiased.accuracy.mean > ideal.accuracy.mean - 0.015
    assert unbiased.gain.mean == pytest.approx(1, abs=0.05)


def test_energies_train_with_no_channel_knowledge():
    channel = {"fading": "rayleigh", "power_control": "none"}
    results = lab.compare(schemes="ideal,energy,fsk", snr=10, channel=channel)
    assert all(entry.gap_to_ideal.mean > -0.05 for entry in results.summary[1:])


def test_runs_with_one_seed_differ_only_in_their_channel(tiny):
    results = lab.compare(
        **tiny | {"schemes": "ideal,analog", "snr": 200, "seeds": 2}, participation=0.5
    )
    ideal, analog = (results.completed(scheme, 200) for scheme in ("ideal", "analog"))
    for seed in (0, 1):
        losses = [row["loss"] for row in ideal[seed]]
        assert [row["loss"] for row in analog[seed]] == pytest.approx(losses, rel=1e-4)
    assert ideal[0][0]["loss"] != ideal[1][0]["loss"]
    assert {row["clients"] for row in results.rows} == {2}


def test_a_sweep_leaves_the_callers_global_state_alone(tiny):
    before = torch.get_rng_state(), random.getstate(), torch.get_num_threads()
    lab.compare(**tiny)
    assert torch.equal(torch.get_rng_state(), before[0])
    assert (random.getstate(), torch.get_num_threads()) == before[1:]


@pytest.mark.parametrize(("momentum", "mu", "decay"), [(0, 0, 0), (0.9, 0, 0), (0.5, 2.0, 0.3)])
def test_local_sgd_is_torchs(momentum, mu, decay):
    torch.manual_seed(0)
    ours, x = torch.nn.Linear(5, 3), torch.randn(8, 5)
    theirs, start = copy.deepcopy(ours), copy.deepcopy(ours)
    own = LocalSGD(ours, 0.1, momentum, mu, decay)
    reference = torch.optim.SGD(theirs.parameters(), 0.1, momentum, weight_decay=decay)
    for _ in range(4):
        own.step(ours(x).square().mean())
        pairs = zip(theirs.parameters(), start.parameters(), strict=True)
        reference.zero_grad()
        (
            theirs(x).square().mean() + mu / 2 * sum((a - b).square().sum() for a, b in pairs)
        ).backward()
        reference.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


@pytest.mark.parametrize(
    "change",
    [
        {"strategy": "fedprox", "strategy_options": {"proximal_mu": 1}},
        {"strategy": "fedavgm"},
        {"strategy": "fedadam"},
        {"strategy": "fedyogi"},
        {"strategy": "fedadagrad"},
        {"local_epochs": 2},
        {"learning_rate": 0.05},
        {"momentum": 0.5},
        {"weight_decay": 0.01},
        {"optimizer": "adam", "learning_rate": 1e-3},
        {"optimizer_options": {"nesterov": True}, "momentum": 0.5},
        {"schedule": "cosine"},
        {"schedule": "step"},
        {"batch_size": 7},
        {"partition": "dirichlet"},
        {"partition": "shards"},
        {"imbalance": 1},
        {"model": "cnn"},
        {"scaling": "minmax"},
        {"send": "weights"},
        {"channel": {"fading": "rayleigh", "power_control": "truncated"}},
        {"scheme": {"digital": {"detector": "mmse"}}},
    ],
    ids=str,
)
def test_each_setting_takes_effect_and_still_learns(tiny, change):
    tiny |= {"schemes": "digital", "snr": 8, "rounds": 4}
    plain, changed = lab.compare(**tiny).rows, lab.compare(**tiny | change).rows
    assert changed[-1]["loss"] != plain[-1]["loss"]
    assert changed[-1]["loss"] < changed[0]["loss"]


def test_resnet_18_with_batch_norm_trains_over_the_air(tiny):
    settings = {"model": "resnet18", "schemes": "digital", "snr": 12, "clients": 2, "rounds": 4}
    results = lab.compare(**tiny | settings, learning_rate=0.01, batch_size=16)
    assert results.rows[-1]["accuracy"] > 0.8
    assert results.rows[-1]["nmse"] < 0.01
    assert results.rows[-1]["side_bits"] > 2 * 9600 * 32  # the running statistics


def with_dropout(shape, classes):
    layers = torch.nn.Flatten(), torch.nn.Dropout(0.3), torch.nn.Linear(np.prod(shape), classes)
    return torch.nn.Sequential(*layers)


def test_python_objects_serve_as_model_and_schemes(tiny):
    schemes = {"two bits": airfl.Digital((1, 1)), "baseline": airfl.Ideal()}
    first, second = (
        lab.compare(**tiny | {"schemes": schemes}, model=with_dropout) for _ in range(2)
    )
    assert first.rows == second.rows
    assert list(accuracies(first)) == [("two bits", -10), ("two bits", 10), ("baseline", np.inf)]
    assert first.rows[0]["channel_uses"] == 2 * (64 * 3 + 3 + 1) / 2


def test_listed_scheme_objects_are_labelled_by_their_settings():
    config = lab.Config(schemes=["ideal", airfl.Analog(2), airfl.Analog(3)])
    assert config.schemes == ("ideal", "Analog(slots=2)", "Analog(slots=3)")
    assert config.built("Analog(slots=3)") == airfl.Analog(3)


def test_a_run_that_diverges_is_recorded_and_the_sweep_goes_on(tiny, tmp_path):
    settings = tiny | {"schemes": "analog", "snr": "-100,10", "rounds": 5}
    results = lab.compare(**settings, out=tmp_path / "out")
    assert [(entry.seeds, entry.diverged) for entry in results.summary] == [(0, 1), (1, 0)]
    assert "1 of 1 diverged" in (tmp_path / "out/report.html").read_text()
    assert ",diverged," in (tmp_path / "out/rounds.csv").read_text()


def test_a_run_in_which_every_client_blows_up_is_diverged(tiny, tmp_path):
    results = lab.compare(**tiny, learning_rate=1e30, out=tmp_path / "out")
    assert {row["status"] for row in results.rows} == {"diverged"}
