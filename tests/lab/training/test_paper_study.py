"""What the main study of a paper needs: augmentation, its ResNet, and bfloat16."""

import pickle

import pytest
import torch
from helpers import ROOT, generator

from airfl import lab
from airfl.lab.settings.file import read_settings
from airfl.lab.training import augment, room
from airfl.lab.training.models import build_model


def test_crop_shifts_each_image_by_up_to_four_of_32_pixels():
    x = torch.zeros(2000, 1, 32, 32)
    x[:, 0, 16, 16] = 1
    shifts = augment.crop(x, generator()).nonzero()[:, 2:] - 16
    assert len(shifts) == len(x)
    assert set(map(tuple, shifts.tolist())) == {(a, b) for a in range(-4, 5) for b in range(-4, 5)}


def test_flip_mirrors_half_of_the_images_left_to_right():
    x = torch.tensor([[1.0, 2.0], [3.0, 4.0]]).expand(1600, 1, 2, 2)
    images, counts = augment.flip(x, generator()).unique(dim=0, return_counts=True)
    assert images[:, 0].tolist() == [[[1, 2], [3, 4]], [[2, 1], [4, 3]]]
    assert counts[0] == pytest.approx(800, abs=4 * 20)


def test_augmentation_is_new_for_each_batch_and_alike_for_all_schemes(tiny):
    class Summing(lab.Client):
        def train(self, turn):
            sums = [x.sum() for x, _ in turn.batches()]
            turn.log(first=sums[0], second=sums[-1])
            super().train(turn)

    def noisy(x, generator):
        return x + torch.randn(x.shape, generator=generator)

    tiny |= {"snr": 10, "local_steps": 2, "batch_size": "full", "client": Summing}
    rows = lab.compare(**tiny, augment=["crop", "flip", noisy]).rows
    seen = [(row["first"], row["second"]) for row in rows]
    assert seen == seen[:2] * 3
    assert len({*seen[0], *seen[1]}) == 4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"precision": "float16"}, "Did you mean 'bfloat16'"),
        ({"augment": "corp"}, "Did you mean 'crop'"),
        ({"augment": "flip", "dataset": (torch.eye(20), torch.arange(20) % 2)}, "needs images"),
        ({"augment": lambda x: x}, r"must take \(inputs, generator\)"),
        ({"augment": lambda x, generator: (x, x)}, "got tuple"),
        ({"augment": lambda x, generator: x[:1]}, "for 2 examples"),
    ],
)
def test_a_mistake_is_named(tiny, settings, message):
    with pytest.raises(ValueError, match=message):
        lab.compare(**tiny | settings)


def test_the_cifar_resnet_keeps_the_images_size_and_has_no_statistics():
    with torch.device("meta"):
        model = build_model("resnet18-cifar", (3, 32, 32), 10)
        assert model.maxpool(model.conv1(torch.ones(1, 3, 32, 32))).shape == (1, 64, 32, 32)
    # torchvision's 11,689,512, less 990 classes and 40 of the first layer's 49 taps.
    assert sum(w.numel() for w in model.parameters()) == 11_689_512 - 990 * 513 - 40 * 3 * 64
    assert not list(model.buffers())


def test_bfloat16_follows_float32_step_by_step_and_leaves_the_radio_alone(tiny):
    class Sending(lab.Client):
        def train(self, turn):
            super().train(turn)
            outputs = turn.model(next(turn.batches())[0])
            turn.log(bits=torch.finfo(outputs.dtype).bits)
            turn.send({"outputs": outputs[0]})

    tiny |= {"schemes": "analog", "snr": 40, "rounds": 1, "local_steps": 10, "client": Sending}
    full, half = (lab.compare(**tiny, precision=p).rows[0] for p in ("float32", "bfloat16"))
    assert (full["bits"], half["bits"]) == (32, 16)
    assert half["loss"] == pytest.approx(full["loss"], rel=0.02)
    assert half["nmse"] == pytest.approx(full["nmse"], rel=0.1)


def test_cudnn_is_deterministic_during_a_run_alone(tiny, monkeypatch):
    class Asking(lab.Client):
        def train(self, turn):
            cudnn = torch.backends.cudnn
            turn.log(repeatable=int(cudnn.deterministic and not cudnn.benchmark))

    monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
    assert lab.compare(**tiny | {"schemes": "ideal"}, client=Asking).rows[0]["repeatable"] == 1
    assert (torch.backends.cudnn.deterministic, torch.backends.cudnn.benchmark) == (False, True)


def test_the_cifar_10_study_runs_on_stand_in_files(tmp_path, monkeypatch):
    monkeypatch.setattr("torchvision.datasets.cifar.check_integrity", lambda *_: True)
    folder = tmp_path / "cifar-10-batches-py"
    folder.mkdir()
    images = torch.randint(256, (2, 3072), dtype=torch.uint8, generator=generator()).numpy()
    batch = pickle.dumps({"data": images, "labels": [0, 1], "label_names": ["a", "b"]})
    for name in ("test_batch", "batches.meta", *(f"data_batch_{n}" for n in range(1, 6))):
        (folder / name).write_bytes(batch)
    study = ROOT / "experiments/cifar10.toml"
    assert len(lab.Config(**read_settings(study)).runs()) == 3 * (1 + 3 * 3)
    here = {"data_dir": tmp_path, "download": False, "device": "cpu", "precision": "float32"}
    small = {"clients": 2, "rounds": 1, "seeds": 1, "schemes": "best-analog", "snr": 10}
    (row,) = lab.compare(study, **here, **small).rows
    weights = 11_173_962 - 8 * 513  # with two classes
    assert (row["status"], row["clients"]) == ("ok", 1)
    assert row["channel_uses"] == pytest.approx(6 * weights / 2, rel=0.01)


@pytest.mark.parametrize("limit", ["host", "allocator"])
def test_updates_that_do_not_fit_are_refused_at_once_with_their_size(
    tiny, tmp_path, monkeypatch, limit
):
    def out_of_memory(*arguments):
        raise torch.cuda.OutOfMemoryError

    if limit == "host":
        monkeypatch.setattr(room, "_host_bytes", lambda: 1000)
    else:
        monkeypatch.setattr(room, "empty", out_of_memory)
    with pytest.raises(ValueError, match=r"2 clients of a round need 1\.56e-06 GB on cpu"):
        lab.compare(**tiny, model="linear", participation=0.5, out=tmp_path / "out")  # 195 weights
    assert not (tmp_path / "out").exists()
