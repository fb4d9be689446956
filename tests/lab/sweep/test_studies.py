"""A study has axes, grows, and never puts a run's numbers under another's name."""

import csv
import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, flags

from airfl import lab
from airfl.lab.sweep import executors, identity, store, worker

pytestmark = pytest.mark.usefixtures("no_figures")

NET = """from torch import nn
from helper import WIDTH
CALLS = []
def make(num_classes):
    CALLS.append(1)
    hidden = nn.Flatten(), nn.Linear(64, WIDTH), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(WIDTH, num_classes))
"""


@pytest.fixture
def trained(monkeypatch):
    """The runs that are trained in this process."""
    runs, train_run = [], worker.train_run

    def counted(config, run, *rest):
        runs.append(run)
        return train_run(config, run, *rest)

    monkeypatch.setattr(worker, "train_run", counted)
    return runs


def losses(results, **match):
    return [row["loss"] for row in results.rows if match.items() <= row.items()]


def test_a_point_of_the_axes_equals_a_plain_study_of_its_settings(tiny, trained):
    sweep = {"clients": [3, 5], "channel": {"phase_error_deg": [0, 20]}}
    override = {"digital": {"lr": 0.02, "rounds": 3}}
    results = lab.compare(**tiny, sweep=sweep, override=override)
    assert len(trained) == 2 * (1 + 2 * 4)  # the ideal baseline has no channel
    assert len(results.summary) == 4 * 5
    for scheme, own in (("analog", {}), ("digital", {"learning_rate": 0.02, "rounds": 3})):
        plain = lab.compare(**tiny | own | {"clients": 5}, channel={"phase_error_deg": 20})
        place = {"sweep.clients": 5, "channel.phase_error_deg": 20, "scheme": scheme}
        assert losses(results, **place) == losses(plain, scheme=scheme) != []
    assert not math.isnan(results.summary[-1].gap_to_ideal.mean)


def test_axes_may_change_what_other_settings_mean(cli, tiny, tmp_path):
    axes = ["--sweep=partition=iid,dirichlet", "--sweep=strategy=fedadam,fedavg", "--alpha=0.1"]
    axes += ["--sweep=scheme.digital.bits=6,8", "--override=digital.batch_size=8"]
    settings = tiny | {"schemes": "digital", "snr": 10, "rounds": 1}
    assert cli("compare", *flags(settings), *axes, "--out", tmp_path)[0] == 0
    results = lab.load_results(tmp_path)
    assert len(set(losses(results))) == 8
    assert lab.compare(tmp_path / "resolved.toml").rows == results.rows


def test_tuning_picks_on_held_out_training_data(tiny, tmp_path, trained, capsys):
    with np.load(tiny["dataset"]) as data:
        x, y = data["x"], data["y"]
    settings = tiny | {"schemes": "ideal,analog", "snr": 10, "tune": {"lr": [1e-5, 0.05, 1e9]}}
    # On a test set whose labels are wrong, the rate that learns nothing would win.
    settings["dataset"] = (x[:200], y[:200], x[200:], (y[200:] + 1) % 3)
    results = lab.compare(**settings, out=tmp_path)
    assert [entry.tuned for entry in results.summary] == [{"learning_rate": 0.05}] * 2
    assert results.summary[0].accuracy.mean < 0.1
    assert len(trained) == 2 * (3 + 1)
    said = " ".join("".join(capsys.readouterr()).split())
    assert said.index(": 200 training") < said.index("while tuning: 160 training and 40 test")
    lab.compare(**settings, seeds=2, out=tmp_path)
    assert len(trained) == 8 + 2


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_study_grown_in_steps_equals_one_run_at_once(tiny, tmp_path, trained, jobs):
    settings, counts = tiny | {"schemes": "ideal,analog", "snr": "10"}, []
    steps = [{}, {"seeds": 2}, {"snr": "-10,10"}, {"schemes": "ideal,digital,analog"}]
    steps += [{"sweep": {"clients": [3, 4]}}, {"rounds": 3}]
    for step in steps:
        settings |= step
        lab.compare(**settings, out=tmp_path / "grown", jobs=jobs if "sweep" in step else 1)
        counts.append(len(list(tmp_path.glob("grown/runs/*.json"))))
    assert counts == [2, 4, 6, 10, 20, 40]
    assert len(trained) == (40 if jobs == 1 else 30)
    lab.compare(**settings, out=tmp_path / "once")
    for name in ("rounds.csv", "summary.csv"):
        assert (tmp_path / "grown" / name).read_text() == (tmp_path / "once" / name).read_text()
    trained.clear()
    lab.compare(**tiny, out=tmp_path / "grown")
    assert not trained


def test_edited_code_trains_again_and_the_old_runs_stay(tiny, tmp_path, trained):
    def run(net=NET, width=16):
        (tmp_path / "net.py").write_text(net)
        (tmp_path / "helper.py").write_text(f"WIDTH = {width}")
        settings = tiny | {"schemes": "ideal", "model": f"{tmp_path / 'net.py'}:make"}
        return tuple(losses(lab.compare(**settings, out=tmp_path / "out")))

    first = run()
    assert run() == run(f"# a comment\n{NET}\ndef other(): pass\n") == first
    assert len(trained) == 1
    assert len({first, run(NET.replace("ReLU", "Tanh")), run(width=17)}) == 3
    assert run() == first
    assert len(trained) == 3


def test_python_objects_are_told_apart_by_what_they_hold(tiny, tmp_path, trained):
    def run(factor):
        settings = tiny | {"schemes": "ideal", "schedule": lambda number, rounds: factor}
        return losses(lab.compare(**settings, out=tmp_path))

    assert run(1.0) == run(1.0) != run(0.5)
    assert len(trained) == 2


def test_stray_files_are_not_counted(tiny, tmp_path):
    first = lab.compare(**tiny, out=tmp_path / "a")
    lab.compare(**tiny, learning_rate=0.001, out=tmp_path / "b")
    one, other = sorted(tmp_path.glob("a/runs/*.json"))[:2]
    shutil.copy(one, one.with_name(f"{one.stem} (1).json"))
    shutil.copytree(tmp_path / "b/runs", tmp_path / "a/runs", dirs_exist_ok=True)
    assert lab.load_results(tmp_path / "a").rows == first.rows
    shutil.copy(one, other)
    with pytest.raises(ValueError, match="not the run that its name says"):
        lab.load_results(tmp_path / "a")


def test_a_folder_has_one_writer_and_a_failed_start_blocks_nothing(tiny, tmp_path, monkeypatch):
    with store.claimed(tmp_path / "out"), pytest.raises(FileExistsError, match="another sweep"):
        lab.compare(**tiny, out=tmp_path / "out")
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(worker, "train_run", None)
        lab.compare(**tiny, out=tmp_path / "out")
    assert lab.compare(**tiny, batch_size=8, out=tmp_path / "out").missing_runs == 0


def test_folders_join(cli, tiny, tmp_path):
    a, b, c = (tmp_path / name for name in "abc")
    lab.compare(**tiny | {"schemes": "ideal,analog"}, out=a)
    lab.compare(**tiny | {"schemes": "ideal,digital"}, out=b)
    assert lab.load_results(a, b).rows == lab.compare(**tiny).rows
    lab.compare(**tiny | {"schemes": "analog"}, scheme={"analog": {"slots": 1}}, out=c)
    assert lab.load_results(a, c).config["schemes"] == ["ideal", "analog", f"analog ({c})"]
    lab.compare(**tiny | {"schemes": "ideal,analog", "clients": 3}, out=tmp_path / "d")
    assert cli("report", a, tmp_path / "d", "--out", tmp_path / "both")[0] == 0
    with (tmp_path / "both/summary.csv").open() as file:
        assert [row["clients"] for row in csv.DictReader(file)] == list("434433")
    assert "study of its own" in cli("report", a, b, "--out", a)[1]


def test_saved_models_give_the_reported_accuracy(tiny, tmp_path):
    lab.compare(**tiny, out=tmp_path)
    results = lab.compare(**tiny, out=tmp_path, save_models=True)
    task = lab.Task(lab.Config(**tiny), seed=0)
    arrays = type(task.initial_arrays)(torch.load(results.models["digital", -10, 0]))
    reported = results.completed("digital", -10)[0][-1]["loss"]
    assert task.evaluate(2, arrays)["loss"] == pytest.approx(reported, rel=1e-5)
    assert len((tmp_path / "models/index.csv").read_text().splitlines()) == 1 + 5


def test_a_format_1_folder_grows_and_keeps_its_files_and_columns(tmp_path, trained):
    folder = shutil.copytree(ROOT / "tests/stored/format_1", tmp_path / "old")
    runs = {path: path.read_bytes() for path in folder.glob("runs/*")}
    old_csv, old = (folder / "rounds.csv").read_text().splitlines(), lab.load_results(folder)
    grown = lab.compare(folder / "resolved.toml", snr=[0, 10], out=folder)
    assert [run.snr_db for run in trained] == [0, 0]
    assert [row for row in grown.rows if row["snr_db"]] == old.rows
    assert {path: path.read_bytes() for path in runs} == runs
    new_csv = (folder / "rounds.csv").read_text().splitlines()
    assert all(any(line.startswith(start) for line in new_csv) for start in old_csv)
    assert json.loads((folder / "manifest.json").read_text())["format"] == 2
    assert lab.load_results(folder).rows == grown.rows


def test_format_1_runs_of_unrecorded_code_are_kept_but_not_reused(tmp_path, trained):
    folder = shutil.copytree(ROOT / "tests/stored/format_1", tmp_path / "old")
    text = (folder / "manifest.json").read_text().replace('"mlp"', '"airfl.lab.models:mlp"')
    (folder / "manifest.json").write_text(text)
    lab.compare(lab.Config(**lab.load_results(folder).config), out=folder)
    assert (len(trained), len(list(folder.glob("runs/*")))) == (3, 6)


@pytest.mark.parametrize("sample", ["format_2", "format_2_4dc3325"])
def test_a_stored_format_2_folder_opens_whole_and_trains_nothing(tmp_path, trained, sample):
    folder = Path(shutil.copytree(ROOT / "tests/stored" / sample, tmp_path / "old"))
    stored_csv = (folder / "rounds.csv").read_text()
    assert lab.load_results(folder).missing_runs == 0
    lab.compare(folder / "resolved.toml", out=folder)
    assert ((folder / "rounds.csv").read_text(), trained) == (stored_csv, [])


def test_a_stored_run_that_was_since_corrected_is_marked_and_trains_again(tmp_path, trained):
    folder = Path(shutil.copytree(ROOT / "tests/stored/format_2_fading", tmp_path / "old"))
    old = lab.load_results(folder)
    assert [(entry.scheme, entry.outdated) for entry in old.summary] == [
        ("ideal", 0),
        ("analog", 1),
    ]
    assert "outdated" in lab.write_report(old, tmp_path / "report").read_text()
    grown = lab.compare(folder / "resolved.toml", snr=[0, 10], out=folder)
    assert [(run.label, run.snr_db) for run in trained] == [("analog", 0), ("analog", 10)]
    assert not any(entry.outdated for entry in grown.summary)
    assert len(list(folder.glob("runs/*"))) == 4


@pytest.mark.parametrize("first_round", [1, 2])
def test_a_changed_file_that_the_users_code_reads_trains_its_runs_again(
    tiny, tmp_path, first_round
):
    design = tmp_path / "design.txt"

    def schedule(number, rounds):
        return float(design.read_text()) if number >= first_round else 1

    def losses(text):
        design.write_text(text)
        settings = tiny | {"schemes": "ideal", "schedule": schedule, "out": tmp_path / "out"}
        return [row["loss"] for row in lab.compare(**settings).rows]

    first = losses("0.5")
    assert losses("0.5") == first
    with pytest.warns(UserWarning, match="design.txt has changed"):
        assert losses("0.1") != first
    assert len(list(tmp_path.glob("out/runs/*"))) == 2


@pytest.mark.parametrize(
    "more", [{"sweep": {"clients": [2, 3]}}, {"tune": {"lr": [0.05, 0.1, 0.2]}}]
)
def test_interrupted_tuning_hides_no_finished_run(tiny, tmp_path, monkeypatch, more):
    study = tiny | {"schemes": "ideal", "sweep": {"clients": [2]}, "tune": {"lr": [0.05, 0.2]}}
    finished = lab.compare(**study, out=tmp_path / "out").rows

    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(worker, "train_run", interrupt)
    with pytest.raises(KeyboardInterrupt):
        lab.compare(**study | more, out=tmp_path / "out")
    assert lab.load_results(tmp_path / "out").rows == finished


def test_a_long_study_says_how_long_and_an_empty_config_is_refused(
    tiny, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(executors, "_WORTH_TIMING", 1)
    monkeypatch.setattr(executors, "_round_seconds", lambda job, data: 30)
    lab.compare(**tiny)
    assert "5 runs are to train, which will take about 5 minute" in capsys.readouterr().err
    (tmp_path / "empty.toml").write_text("# nothing\n")
    with pytest.raises(ValueError, match="holds no setting"):
        lab.compare(tmp_path / "empty.toml")


LOW_RANK = {"compression": {"type": "low-rank", "rank": 2}}
CODED = {"schemes": "coded"}
OWN_MODEL = {"model": "torch.nn:Identity"}


@pytest.mark.parametrize(
    ("settings", "revision"),
    [
        ({"augment": "flip", "tensorboard": True, "checkpoint_seconds": 1}, 0),
        (CODED | {"channel": {"fading": "rayleigh"}}, 1),
        (CODED | {"channel": {"phase_error_deg": 1}}, 2),
        ({"channel": {"ofdm": {"sounding": True}}, "clients": 12}, 1),
        ({"channel": {"ofdm": {"sounding": True}}, "clients": 13}, 2),
        ({"schemes": "hybrid", "channel": {"ofdm": {}}}, 2),
        (LOW_RANK | {"channel": {"ofdm": {}}}, 2),
        (LOW_RANK | {"channel": {"phase_error_deg": 1}}, 1),
        (LOW_RANK | {"channel": {"phase_error_deg": 1, "coherence": "round"}}, 2),
        ({"client": lab.Client, "loss": "mse"}, 2),
        ({"client": lab.Client, "schemes": "ideal", "channel": {"ofdm": {}}}, 0),
        ({"local_steps": 1}, 0),
        (OWN_MODEL, 2),
        ({"loss": "torch.nn:CrossEntropyLoss", "local_steps": 1}, 2),
        ({"loss": "torch.nn:CrossEntropyLoss", "local_steps": 2}, 0),
        (OWN_MODEL | {"local_steps": 1, "optimizer": "torch.optim:SGD"}, 2),
        (OWN_MODEL | {"local_steps": 2}, 0),
        (OWN_MODEL | {"local_epochs": 2}, 0),
        (OWN_MODEL | {"optimizer": "adam"}, 0),
        (OWN_MODEL | {"clients": 7}, 0),
    ],
    ids=str,
)
def test_only_the_runs_that_a_release_corrected_have_its_revision(settings, revision):
    config = lab.Config(**{"schemes": "analog"} | settings)
    digested = identity.with_code_digested("", config.given())
    assert identity.revision_of(identity.setup_of(digested, config.schemes[0], "")) == revision
