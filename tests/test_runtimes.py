"""The real runtimes, on loopback. Each test stops what it starts, and turns telemetry off."""

import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import pytest
import torch
from air_app import client_app, server_app
from flwr.app import Context, RecordDict
from helpers import ROOT, flags
from run_flower_app import LOOPBACK, free_port, quiet_environment, run_app, server

from airfl import lab
from airfl.flower import InProcessGrid

APP = ROOT / "strategies"


@pytest.fixture(autouse=True)
def _restore_threads():
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


def in_process(path, nodes, **overrides):
    """Run the app's ServerApp and ClientApp on the in-process Grid, and return the model."""
    defaults = tomllib.loads((APP / "pyproject.toml").read_text())["tool"]["flwr"]["app"]["config"]
    config = defaults | {"num-server-rounds": 2, "save-model": str(path)} | overrides
    torch.set_num_threads(1)
    server_app.main(
        InProcessGrid(client_app.app, nodes, config), Context(1, 1, {}, RecordDict(), config)
    )
    return torch.load(path)


@pytest.mark.runtime
@pytest.mark.parametrize(("nodes", "deployed"), [(3, False), (2, True)], ids=["ray", "supernodes"])
def test_a_real_runtime_gives_the_in_process_model(tmp_path, capfd, monkeypatch, nodes, deployed):
    monkeypatch.setenv("RAY_ADDRESS", f"{LOOPBACK}:{free_port()}")  # a cluster not to be joined
    config = f"scheme='digital' snr-db=15 num-server-rounds=2 save-model='{tmp_path / 'real.pt'}'"
    assert run_app(APP, nodes, config, deployed) == 0
    log = capfd.readouterr().out.partition("Final results")[0]
    assert (log.count("'nmse'"), log.count("'accuracy'")) == (2, 3)
    expected = in_process(tmp_path / "local.pt", nodes)
    torch.testing.assert_close(torch.load(tmp_path / "real.pt"), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("scheme", sorted(p.stem for p in APP.glob("air_app/strategies/[a-z]*.py")))
def test_each_strategy_file_trains(tmp_path, scheme):
    model = in_process(tmp_path / "model.pt", 5, scheme=scheme)
    task = server_app.load_task(5, 0)
    assert task.evaluate(0, type(task.initial_arrays)(model))["accuracy"] > 0.6


@pytest.mark.parametrize("compression", ["random-k", "low-rank", "top-k", "error-feedback"])
def test_the_app_takes_a_compression(tmp_path, compression):
    plain = in_process(tmp_path / "plain.pt", 5, scheme="digital")
    model = in_process(tmp_path / "model.pt", 5, scheme="digital", compression=compression)
    task = server_app.load_task(5, 0)
    assert task.evaluate(0, type(task.initial_arrays)(model))["accuracy"] > 0.5
    assert not torch.equal(model["1.weight"], plain["1.weight"])


@pytest.mark.runtime
def test_a_sweep_on_a_ray_cluster_equals_a_serial_one(tiny, tmp_path):
    env, port = quiet_environment(tmp_path), free_port()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as short:  # for Ray's sockets
        head = ["ray", "start", "--head", "--block", "--num-cpus=2", "--include-dashboard=false"]
        head += [f"--port={port}", f"--node-ip-address={LOOPBACK}", f"--temp-dir={short}"]
        with server([*head, "--disable-usage-stats"], port, env):
            command = [sys.executable, "-m", "airfl", "compare", *flags(tiny), "--seeds=2"]
            command += ["--sweep=clients=3,4"]
            lab.compare(**tiny, out=tmp_path / "ray")  # which the cluster grows
            command += [f"--ray={LOOPBACK}:{port}", f"--out={tmp_path / 'ray'}"]
            subprocess.run(command, env=env, check=True, timeout=300)
            command += ["--device=cuda", f"--out={tmp_path / 'gpu'}"]
            refusal = subprocess.run(command, env=env, timeout=60, capture_output=True, check=False)
            assert b"a GPU for device 'cuda'" in refusal.stderr
        assert list(Path(short).glob("session_latest/logs/worker-*"))
    serial = lab.compare(**tiny, seeds=2, sweep={"clients": [3, 4]})
    assert lab.load_results(tmp_path / "ray").rows == serial.rows


@pytest.mark.parametrize("auto", [False, True], ids=["address", "auto"])
def test_a_ray_cluster_that_does_not_answer_is_refused_at_once(cli, tiny, monkeypatch, auto):
    address = f"{LOOPBACK}:{free_port()}"
    monkeypatch.setenv("RAY_ADDRESS", address)
    code, printed = cli("compare", *flags(tiny), f"--ray={'auto' if auto else address}")
    assert code == 2
    assert f"no Ray cluster answers at '{address}'" in printed


def test_a_built_wheel_runs_outside_the_checkout(tmp_path):
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([*pip, "wheel", *offline, "-w", tmp_path, ROOT], check=True)
    (wheel,) = tmp_path.glob("*.whl")
    site = tmp_path / "site"
    subprocess.run([*pip, "install", *offline, "--target", site, wheel], check=True)
    assert {path.name for path in site.iterdir() if "." not in path.name} == {"airfl", "bin"}
    assert (site / "airfl/lab/data/FASHION_MNIST_LICENSE").is_file()

    code = "import airfl.cli; print(airfl.cli.__file__); airfl.cli.main()"
    command = [sys.executable, "-c", code, "compare", "--rounds=1", "--snr=15"]
    env = os.environ | {"PYTHONPATH": str(site)}
    assert str(site) in subprocess.check_output(command, cwd=tmp_path, env=env, text=True)
    assert (tmp_path / "results/rounds.csv").is_file()
