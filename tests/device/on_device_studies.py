"""Studies on a device learn as they do on the CPU, and keep the clients' updates there."""

import copy
import re

import numpy as np
import pytest
import torch
from helpers import ROOT

from airfl import lab
from airfl.lab.settings.file import read_settings

RNG = np.random.default_rng(0)
LABELS = np.arange(60) % 3
IMAGES = RNG.normal(size=(3, 8, 8))[LABELS] + RNG.normal(size=(60, 8, 8))
ROWS = (IMAGES.reshape(60, 64), LABELS)
# The noise is too weak to move the loss, so its draw on the device does not matter.
STUDY = {"dataset": ROWS, "model": "linear", "schemes": "analog", "snr": 40, "clients": 3}


def rows_of(device, /, **settings):
    rows = lab.compare(**settings | {"device": str(device)}, progress=False).rows
    assert {row["status"] for row in rows} == {"ok"}
    return rows


def losses(device, **settings):
    return [row["loss"] for row in rows_of(device, **STUDY | {"rounds": 2} | settings)]


def normalized(shape, classes):
    return torch.nn.Sequential(torch.nn.BatchNorm1d(64), torch.nn.Linear(64, classes))


SETTINGS = {
    "plain": {},
    "together": {"clients": 8, "local_steps": 1},
    "momentum": {"momentum": 0.9, "weight_decay": 0.01, "strategy": "fedavgm"},
    "proximal adam": {"optimizer": "adam", "learning_rate": 0.01, "strategy": "fedprox"},
    "regression": {"loss": "mse", "metrics": "r2", "learning_rate": 0.01},
    "batch norm": {"model": normalized, "participation": 0.7},
    "augmented": {"dataset": (IMAGES, LABELS), "augment": ["crop", "flip"], "metrics": "f1"},
    "bfloat16": {"precision": "bfloat16"},
    "convolutions": {"dataset": (IMAGES, LABELS), "model": "cnn", "rounds": 1},
    "groups": {"groups": 3, "strategy": "geometric-median"},
    "compressed": {"compression": {"type": "low-rank", "rank": 2}},
    "attacked": {"attack": {"type": "collusion"}},
    "noisy attack": {"attack": {"type": "noise", "power": "amplified", "scale": 0.1}},
    "flipped labels": {"attack": {"type": "label-flip"}},
    "private": {"privacy": {"clip": 0.1, "noise_multiplier": 0.001}},
}


@pytest.mark.parametrize("name", SETTINGS)
def test_a_study_learns_as_on_the_cpu(device, name):
    due = losses("cpu", **SETTINGS[name])
    assert losses(device, **SETTINGS[name]) == pytest.approx(due, rel=0.03)


def test_a_model_may_be_on_the_device_already(device):
    model = torch.nn.Linear(64, 3)
    due = losses("cpu", model=model)
    model.to(device)
    assert losses(device, model=model) == pytest.approx(due, rel=0.03)
    assert losses(device, model=lambda: copy.deepcopy(model)) == pytest.approx(due, rel=0.03)
    assert losses("cpu", model=model) == due
    assert model.weight.device == device


def test_a_loss_may_have_class_weights_on_either_side(device):
    weights = torch.tensor([1.0, 2.0, 30.0])
    due = losses("cpu", loss=torch.nn.CrossEntropyLoss(weights))
    assert due != pytest.approx(losses("cpu"), rel=0.03)
    on_device = weights.to(device)
    for loss in (
        torch.nn.CrossEntropyLoss(weights),
        torch.nn.CrossEntropyLoss(on_device),
        lambda outputs, labels: torch.nn.functional.cross_entropy(outputs, labels, on_device),
    ):
        assert losses(device, loss=loss) == pytest.approx(due, rel=0.03)


def test_data_may_be_given_on_the_device(device):
    dataset = tuple(torch.from_numpy(array).to(device) for array in ROWS)
    assert losses("cpu", dataset=dataset) == losses("cpu")


def test_a_run_goes_on_from_its_checkpoint_on_the_device(device, tmp_path, no_figures):
    settings = STUDY | {"snr": 0, "strategy": "fedavgm", "compression": {"type": "top-k"}}
    settings["client"] = f"{ROOT}/experiments/methods/scaffold.py:Scaffold"
    rows_of(device, **settings, rounds=1, out=tmp_path, save_models=True)
    (saved,) = tmp_path.glob("models/*.pt")
    assert {tensor.device.type for tensor in torch.load(saved).values()} == {"cpu"}
    played = []
    resumed = rows_of(device, **settings, rounds=2, out=tmp_path, on_round=played.append)
    assert [row["round"] for row in played] == [2]
    assert resumed[-1]["loss"] == rows_of(device, **settings, rounds=2)[-1]["loss"]


class Gossip(lab.Protocol):
    """Uses each way in which a round of one's own moves a model."""

    def round(self, net):
        jobs = net.train(net.clients)
        senders = [job.client for job in jobs]
        mean = net.sum([job.update / len(jobs) for job in jobs], senders).value
        net.apply_strategy(mean)
        heard = net.broadcast(net.model, "server", senders)
        net.own_models = {k: result.value for k, result in zip(senders, heard, strict=True)}
        (job,) = net.train(senders[:1], start=net.own_models[0])
        net.model += job.update


def test_a_round_of_ones_own(device):
    settings = {"protocol": Gossip, "strategy": "fedavgm"}
    assert losses(device, **settings) == pytest.approx(losses("cpu", **settings), rel=0.03)


def labels_with_code(study):
    """Return a label of the study for each class of the gallery that it runs."""
    config = lab.Config(**read_settings(study) | {"tune": {}, "sweep": {}})
    by_class = {}
    for label in config.schemes:
        variant = config.variant(label)
        settings = variant.as_table() | {"scheme": variant.as_table()["scheme"][label]}
        for name in re.findall(r"\.py:(\w+)", repr(settings)):
            by_class.setdefault(name, variant.given() | {"schemes": [label]})
    return by_class


GALLERY = {
    name: settings
    for study in sorted(ROOT.glob("experiments/methods/*.toml"))
    for name, settings in labels_with_code(study).items()
}


@pytest.mark.parametrize("name", GALLERY)
def test_every_study_of_the_gallery(device, name):
    small = {"dataset": (IMAGES, LABELS), "rounds": 2, "seeds": 1, "snr": 40, "partition": "iid"}
    settings = GALLERY[name] | small | {"local_epochs": 1}
    due, found = (rows_of(place, **settings)[-1] for place in ("cpu", device))
    assert found["loss"] == pytest.approx(due["loss"], rel=0.05)
    assert found["channel_uses"] == due["channel_uses"]


def test_norm_screening_of_the_gallery(device):
    settings = {"strategy": f"{ROOT}/experiments/methods/norm_screening.py:NormScreening"}
    settings["groups"] = 3
    assert losses(device, **settings) == pytest.approx(losses("cpu", **settings), rel=0.03)


def models_to_host(device, counter, **more):
    """Return what crosses to the host in the second round, in units of the model's size."""
    x = np.random.default_rng(0).normal(size=(300, 64))
    model = torch.nn.Sequential(torch.nn.Linear(64, 128), torch.nn.ReLU(), torch.nn.Linear(128, 3))
    model_bytes = sum(weights.nbytes for weights in model.parameters())
    counts = []
    settings = STUDY | {"dataset": (x, np.arange(300) % 3), "model": model, "rounds": 2} | more
    rows_of(device, **settings, on_round=lambda row: counts.append(counter.bytes_to_host))
    return (counts[1] - counts[0]) / model_bytes


@pytest.mark.parametrize("clients", [10, 100])
@pytest.mark.parametrize(("scheme", "steps"), [("analog", None), ("digital", 1)])
def test_less_than_three_models_cross_to_the_host_in_a_round(
    device, counter, scheme, steps, clients
):
    models = models_to_host(device, counter, schemes=scheme, clients=clients, local_steps=steps)
    print(f"{models:.2f} models")
    assert models < 3


def test_a_sign_flip_brings_only_the_attackers_terms_to_the_host(device, counter):
    attack = {"type": "sign-flip", "clients": 2}
    models = models_to_host(device, counter, schemes="analog", clients=20, attack=attack)
    assert models == pytest.approx(1 + 2 * 2, abs=0.3)  # the mean; each one's update and start
