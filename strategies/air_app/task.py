"""The model and the data. Replace this file to train your own."""

from functools import lru_cache

import torch

from airfl.lab import Config, Task


@lru_cache(maxsize=1)
def load_task(partitions: int, seed: int) -> Task:
    """Return an MLP on 6,000 Fashion-MNIST images, dealt evenly to `partitions` clients."""
    torch.set_num_threads(1)  # so that every runtime adds up in the same order
    return Task(Config(clients=partitions), seed)
