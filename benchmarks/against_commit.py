"""The plain channel in this checkout, beside the same call at an earlier commit.

    python benchmarks/against_commit.py [COMMIT]

Ten clients, 2^20 values, `Whiten`, 10 dB. Each side runs in processes of its own, since a heap's
history moves the time by a tenth.
"""

import multiprocessing
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import torch
from measure import Targets

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "8e0601a"
SCHEMES = ("Analog", "Digital", "Adaptive", "Hybrid")
PROCESSES, CALLS = 3, 15


def import_from(folder: Path) -> None:
    sys.path.insert(0, str(folder))
    import airfl

    if not Path(airfl.__file__).is_relative_to(folder):
        raise ImportError(f"airfl must come from {folder} (got {airfl.__file__})")


@cache
def updates() -> torch.Tensor:
    return torch.randn(10, 2**20, generator=torch.Generator().manual_seed(0))


def seconds(scheme: str) -> float:
    import airfl

    x, start = updates(), time.perf_counter()
    airfl.aggregate(x, getattr(airfl, scheme)(), airfl.Channel(10), seed=0)
    taken = time.perf_counter() - start
    time.sleep(0.02)  # idle threads spin for a while, which would slow the next process
    return taken


def ratio(scheme: str, pairs: list[tuple[Executor, Executor]]) -> float:
    """Return the median, over calls in turn, of this checkout's time over the commit's."""
    turns = [
        [side.submit(seconds, scheme).result() for side in pair]
        for _ in range(CALLS + 1)
        for pair in pairs
    ]
    return statistics.median(now / then for now, then in turns[len(pairs) :])


def main(commit: str = RELEASE) -> None:
    targets, context = Targets(), multiprocessing.get_context("spawn")
    with ExitStack() as stack:
        earlier = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        archive = subprocess.check_output(["git", "archive", commit, "airfl"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=earlier, check=True)

        def process(folder: Path) -> Executor:
            return stack.enter_context(ProcessPoolExecutor(1, context, import_from, (folder,)))

        pairs = [(process(ROOT), process(earlier)) for _ in range(PROCESSES)]
        for scheme in SCHEMES:
            targets.at_most(f"{scheme}: this checkout / {commit}", ratio(scheme, pairs), 1)
    targets.finish()


if __name__ == "__main__":
    main(*sys.argv[1:])
