"""Run a Flower App on a private SuperLink on loopback, and stop all of it afterwards.

A plain `flwr run` leaves its SuperLink running, sends telemetry, and lets Ray ask cloud metadata
addresses where it is. This does none of those.
"""

import argparse
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

LOOPBACK = "127.0.0.1"
START_TIMEOUT_S = 120


def quiet_environment(home: Path) -> dict[str, str]:
    """Return an environment in which Flower and Ray keep their state in `home`, and call nobody."""
    (home / "ray_bootstrap_config.yaml").write_text("{}")  # or Ray probes for a cloud provider
    return os.environ | {
        "HOME": str(home),
        "FLWR_HOME": str(home / ".flwr"),
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "FLWR_TELEMETRY_ENABLED": "0",
        "FLWR_DISABLE_UPDATE_CHECK": "1",
        "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # one node, on loopback
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    }


def free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as probe:
        return int(probe.getsockname()[1])


@contextmanager
def server(command: Sequence[str], port: int, env: dict[str, str]) -> Iterator[None]:
    """Start `command`, wait until it listens on `port`, and end its process group afterwards."""
    log = Path(env["HOME"]) / f"{port}.log"
    with log.open("w") as output:
        process = subprocess.Popen(
            command, env=env, stdout=output, stderr=output, start_new_session=True
        )
    try:
        deadline = time.monotonic() + START_TIMEOUT_S
        while not _listening(port):
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{command[0]} did not start:\n{log.read_text()[-2000:]}")
            time.sleep(0.2)
        yield
    finally:
        with suppress(ProcessLookupError, subprocess.TimeoutExpired):
            os.killpg(process.pid, signal.SIGTERM)
            process.wait(20)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def run_app(app: Path, nodes: int, run_config: str, deployed: bool) -> int:
    """Run on Ray's simulation runtime, or on real SuperNodes. Return 0 if the run completed."""
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        # Without "local", Ray joins whichever cluster was last started here, dead or alive.
        env, port = quiet_environment(home) | {"RAY_ADDRESS": "local"}, free_port()
        (home / ".flwr").mkdir()
        (home / ".flwr" / "config.toml").write_text(
            f'[superlink]\ndefault = "own"\n[superlink.own]\naddress = "{LOOPBACK}:{port}"\n'
            "insecure = true\n"
        )
        on_loopback = ["--insecure", "--host", LOOPBACK, "--port"]
        link = ["flower-superlink", *on_loopback, str(port)]
        link += ["--fleet-api-address", f"{LOOPBACK}:{free_port()}"]
        link += ["--control-api-address", f"{LOOPBACK}:{free_port()}"]
        link += ["--disable-runtime-dependency-installation"]
        stack.enter_context(server(link if deployed else [*link, "--simulation"], port, env))
        for partition in range(nodes if deployed else 0):
            own = free_port()
            node = ["flower-supernode", *on_loopback, str(own), "--superlink", f"{LOOPBACK}:{port}"]
            node += ["--node-config", f"partition-id={partition} num-partitions={nodes}"]
            stack.enter_context(server(node, own, env))

        run = ["flwr", "run", str(app), "--stream", "--run-config", run_config]
        if not deployed:
            cpus = f"client-resources-num-cpus=1 init-args-num-cpus={os.cpu_count()}"
            run += ["--federation-config", f"num-supernodes={nodes} {cpus}"]
        # `flwr run` exits with 0 even when the app fails, so ask for the run's status.
        return subprocess.run(run, env=env, check=False).returncode or _failed(env)


def _failed(env: dict[str, str]) -> int:
    listing = subprocess.check_output(["flwr", "list", "--format", "json"], env=env, text=True)
    return int("finished:completed" not in listing)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("app", type=Path)
    parser.add_argument("--nodes", type=int, default=10)
    parser.add_argument("--run-config", default="seed=0")
    parser.add_argument("--deployed", action="store_true", help="real SuperNodes instead of Ray")
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the servers are stopped
    sys.exit(run_app(arguments.app, arguments.nodes, arguments.run_config, arguments.deployed))
