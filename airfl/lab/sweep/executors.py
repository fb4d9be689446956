"""Where runs execute: here, in worker processes, or on a Ray cluster. All give the same rows."""

import multiprocessing
import os
import signal
import socket
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from urllib.parse import urlsplit

from airfl.lab.data.dataset import Dataset
from airfl.lab.settings.config import Config, Run
from airfl.lab.training.run import Row, train_run
from airfl.lab.training.task import dataset_of

Finished = Generator[tuple[Run, list[Row]], None, None]

_worker_data: list[Dataset] = []


def run_here(
    config: Config, runs: Sequence[Run], data: Dataset, on_round: Callable[[], None]
) -> Finished:
    """Run one after another in this process."""
    for run in runs:
        yield run, train_run(config, run, data, on_round)


def run_in_processes(config: Config, runs: Sequence[Run], jobs: int) -> Finished:
    """Run on `jobs` worker processes, which end when this process does, however it ends."""
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(min(jobs, len(runs)), context, _start_worker, (lifeline,))
    try:
        futures = {pool.submit(_work, config, run): run for run in runs}
        for future in as_completed(futures):
            yield futures[future], future.result()
        pool.shutdown()
    except BrokenProcessPool:
        raise RuntimeError(
            "a worker process died: it may be out of memory, or a script that sets jobs may lack "
            '`if __name__ == "__main__":`. Finished runs are kept'
        ) from None
    finally:
        held.close()
        pool.shutdown(cancel_futures=True)


def _start_worker(lifeline: Connection) -> None:
    def end_with_parent() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=end_with_parent, daemon=True).start()


def _work(config: Config, run: Run) -> list[Row]:
    if not _worker_data:
        _worker_data.append(dataset_of(config))
    return train_run(config, run, _worker_data[0])


def check_ray(address: str) -> str:
    """Return the address of a cluster that answers. Ray itself would retry for minutes."""
    if address == "auto" and (address := _find_cluster()) == "auto":
        return "auto"
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        if not parts.hostname or not parts.port:
            raise ValueError("it must be auto, HOST:PORT or ray://HOST:PORT")
        socket.create_connection((parts.hostname, parts.port), timeout=10).close()
    except (OSError, ValueError) as error:
        raise ConnectionError(f"no Ray cluster answers at {address!r}: {error}") from None
    return address


def _find_cluster() -> str:
    """Return the address that "auto" stands for, which may be that of a cluster that has died."""
    try:
        import ray
        from ray._private.services import get_ray_address_from_environment

        return "auto" if ray.is_initialized() else get_ray_address_from_environment("auto", None)
    except (ImportError, TypeError):  # the name is private, so a later Ray may change it
        return "auto"


def run_on_ray(config: Config, runs: Sequence[Run], data: Dataset, address: str) -> Finished:
    """Run on an existing cluster. The data is sent along; airfl must be installed there."""
    try:
        import ray
    except ImportError:
        raise RuntimeError(
            "Ray is not installed: in airfl's folder, pip install '.[ray]'"
        ) from None

    connected_here = not ray.is_initialized()
    if connected_here:
        ray.init(address=address, log_to_driver=False, logging_level="error")
    pending = {}
    try:
        if ray.cluster_resources().get("CPU", config.threads) < config.threads:
            raise ValueError(f"the cluster has fewer CPUs than threads = {config.threads}")
        gpus = int(config.device.startswith("cuda"))
        work = ray.remote(num_cpus=config.threads, num_gpus=gpus)(_work_on_ray)
        shared = ray.put(data)
        pending = {work.remote(config, run, shared, Path.cwd()): run for run in runs}
        while pending:
            (done,), _ = ray.wait(list(pending))
            yield pending.pop(done), ray.get(done)
    finally:
        for task in pending:
            ray.cancel(task, force=True)
        if connected_here:
            ray.shutdown()


def _work_on_ray(config: Config, run: Run, data: Dataset, folder: Path) -> list[Row]:
    if folder.is_dir():  # on a shared file system this finds the user's own model and scheme
        os.chdir(folder)
    return train_run(config, run, data)
