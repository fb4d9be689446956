"""Timing and memory measurement shared by the benchmarks."""

import ctypes
import multiprocessing
import platform
import re
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import torch


def median_seconds(jobs: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Time jobs in turn after one warm-up each, so that a busy machine slows all alike."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(repeats + 1):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(seconds[1:]) for name, seconds in times.items()}


def extra_bytes(prepare: Callable[..., Callable[[], object]], *arguments: object) -> float:
    """Return the rise in peak resident memory while the job `prepare(*arguments)` runs.

    It runs in a new process, where no freed memory can hide the rise. NaN off Linux.
    """
    if sys.platform != "linux":
        return float("nan")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_rise, (prepare, arguments))


def _rise(prepare: Callable[..., Callable[[], object]], arguments: tuple[object, ...]) -> float:
    def peak() -> int:
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    job = prepare(*arguments)
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)  # glibc's: what `prepare` freed goes back
    Path("/proc/self/clear_refs").write_text("5")
    before = peak()
    job()
    return peak() - before


class Targets:
    """Prints each ratio beside its target, and exits non-zero at the end if one was missed."""

    def __init__(self) -> None:
        self._missed = 0
        print(f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}")

    def at_most(self, what: str, ratio: float, limit: float) -> None:
        self._report(what, ratio, f"at most {limit:g}", ratio > limit)

    def at_least(self, what: str, ratio: float, limit: float) -> None:
        self._report(what, ratio, f"at least {limit:g}", ratio < limit)

    def finish(self) -> None:
        sys.exit(1 if self._missed else 0)

    def _report(self, what: str, ratio: float, target: str, missed: bool) -> None:
        self._missed += missed
        print(f"  {what:<58}{ratio:7.2f}  ({target}){'  MISSED' if missed else ''}")
