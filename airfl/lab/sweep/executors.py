"""Where runs execute: here, in worker processes, or on a Ray cluster. All give the same rows."""

import math
import multiprocessing
import os
import pickle
import signal
import socket
import threading
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import fmean
from typing import Any
from urllib.parse import urlsplit

from airfl.lab.data.dataset import Dataset
from airfl.lab.sweep.preflight import check_device
from airfl.lab.sweep.study import Job
from airfl.lab.training.inputs import data_key, dataset_of
from airfl.lab.training.run import Trained, train_run

Finished = Generator[tuple[Job, Trained], None, None]
Data = Mapping[tuple[Any, ...], Dataset]

_WORTH_TIMING = 500  # rounds

_worker_data: dict[tuple[Any, ...], Dataset] = {}


class Workers:
    """`count` processes, or the Ray cluster at the address `ray`."""

    def __init__(self, count: int, ray: object) -> None:
        if ray is not None and count > 1:
            raise ValueError(f"set jobs or ray, not both (got jobs={count}, ray={ray!r})")
        self._count, self._ray = count, None if ray is None else check_ray(str(ray))

    def expected_seconds(self, jobs: Sequence[Job], data: Data) -> float:
        """Time a round of a few jobs, if there are enough rounds to make that worth its while."""
        rounds = sum(job.config.rounds for job in jobs)
        if self._ray or rounds < _WORTH_TIMING:
            return 0.0
        sample = {job.run.label: job for job in jobs[:: math.ceil(len(jobs) / 100)]}
        taken = [_round_seconds(job, data) for job in sample.values()]
        return fmean(taken) * rounds / min(self._count, len(jobs), os.cpu_count() or 1)

    def run(
        self, jobs: Sequence[Job], data: Data, keep_models: bool, on_round: Callable[[], None]
    ) -> Finished:
        """Yield each job as it finishes. `on_round` is called only for runs in this process."""
        if self._ray and jobs:
            yield from run_on_ray(jobs, data, keep_models, self._ray)
        elif self._count > 1 and len(jobs) > 1:
            yield from run_in_processes(jobs, keep_models, self._count)
        else:
            for job in jobs:
                own = data[data_key(job.config)]
                yield job, train_run(job.config, job.run, own, keep_models, on_round)


def _round_seconds(job: Job, data: Data) -> float:
    times: list[float] = []
    config = replace(job.config, rounds=3)  # the first warms up, and the last is evaluated
    own = data[data_key(config)]
    train_run(config, job.run, own, False, lambda: times.append(time.perf_counter()))
    return times[1] - times[0] if len(times) > 1 else 0.0


def run_in_processes(jobs: Sequence[Job], keep_models: bool, count: int) -> Finished:
    """Run on `count` worker processes, which end when this process does, however it ends."""
    try:
        pickle.dumps(list({id(job.config): job.config for job in jobs}.values()))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ValueError(
            f"with jobs, your objects must be defined at the top level of a module ({error})"
        ) from None
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(min(count, len(jobs)), context, _start_worker, (lifeline,))
    try:
        futures = {pool.submit(_work, job, keep_models): job for job in jobs}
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


def _work(job: Job, keep_model: bool) -> Trained:
    if (key := data_key(job.config)) not in _worker_data:
        _worker_data[key] = dataset_of(job.config)
    return train_run(job.config, job.run, _worker_data[key], keep_model)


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


def run_on_ray(jobs: Sequence[Job], data: Data, keep_models: bool, address: str) -> Finished:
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
    pending: dict[Any, Job] = {}
    try:
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        shared, workers = {key: ray.put(own) for key, own in data.items()}, {}
        for threads, device in {(job.config.threads, job.config.device) for job in jobs}:
            gpus = int(device.startswith("cuda"))
            # Ray would wait for ever for a node that has what a task asks for.
            if not any(n.get("CPU", 0) >= threads and n.get("GPU", 0) >= gpus for n in nodes):
                wanted = f"threads = {threads} CPUs" + f" and a GPU for device {device!r}" * gpus
                raise ValueError(f"no node of the cluster has {wanted}")
            workers[threads, device] = ray.remote(num_cpus=threads, num_gpus=gpus)(_work_on_ray)
        for job in jobs:
            work, own = workers[job.config.threads, job.config.device], shared[data_key(job.config)]
            pending[work.remote(job, own, keep_models, Path.cwd())] = job
        while pending:
            (done,), _ = ray.wait(list(pending))
            yield pending.pop(done), ray.get(done)
    finally:
        for task in pending:
            ray.cancel(task, force=True)
        if connected_here:
            ray.shutdown()


def _work_on_ray(job: Job, data: Dataset, keep_model: bool, folder: Path) -> Trained:
    if folder.is_dir():  # on a shared file system this finds the user's own model and scheme
        os.chdir(folder)
    check_device(job.config.device)
    return train_run(job.config, job.run, data, keep_model)
