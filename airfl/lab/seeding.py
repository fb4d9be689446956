"""Seed the global generators that users' models, data and strategies draw from."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


@contextmanager
def seeded_globally(seed: int, device: str = "cpu") -> Iterator[None]:
    """Seed torch, NumPy and Python for a while, and then put their states back."""
    kind = torch.device(device).type
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    devices = [] if kind == "cpu" else [torch.device(device)]
    with torch.random.fork_rng(devices, device_type="cuda" if kind == "cpu" else kind):
        reseed(seed, kind)
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002


def reseed(seed: int, kind: str) -> None:
    """Seed again, within `seeded_globally`, for a device of that `kind`."""
    (torch.default_generator if kind == "cpu" else torch).manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002


def stream(*names: int) -> int:
    """Return a seed that follows from `names`."""
    return int(np.random.SeedSequence(names).generate_state(1)[0])
