"""Which examples a client trains on in a round, and in which order."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Generator, Tensor

from airfl.lab.seeding import Stream, stream
from airfl.lab.settings.config import Config
from airfl.lab.training.augment import Augmentation

Batch = tuple[Tensor, Tensor]  # inputs and labels


class Batches:
    """The training examples `x` and `y`, of which client k holds the indices `parts[k]`."""

    def __init__(
        self, config: Config, seed: int, x: Tensor, y: Tensor, parts: Sequence[Tensor]
    ) -> None:
        self._config = config
        self._seed = seed
        self._x = x
        self._y = y
        self._parts = parts
        self.augmentation = Augmentation(config.augment)

    @property
    def one_a_round(self) -> bool:
        """Whether every client has exactly one batch in a round."""
        config = self._config
        if config.local_steps:
            return config.local_steps == 1
        largest = max(map(len, self._parts))
        takes_all = config.batch_size == "full" or config.batch_size >= largest
        return takes_all and config.local_epochs == 1

    def of_round(self, client: int, number: int, generator: Generator | None) -> Iterator[Batch]:
        """Yield a client's batches in round `number`, augmented by draws from `generator`."""
        for indices in self.indices(client, number):
            yield self.at(indices, generator)

    def generator(self, client: int, number: int) -> Generator | None:
        """Return what augments a client's batches in a round. It is alike for all schemes."""
        if not self.augmentation.steps:
            return None
        return Generator().manual_seed(stream(self._seed, Stream.AUGMENTATION, number, client))

    def at(self, indices: Tensor, generator: Generator | None = None) -> Batch:
        """Return some examples on the device, augmented if there is a `generator`."""
        x = self._x.index_select(0, indices)
        y = self._y.index_select(0, indices)
        if generator is not None:
            x = self.augmentation(x, generator)
        return x.to(self._config.device), y.to(self._config.device)

    def indices(self, client: int, number: int, shuffled: bool = True) -> Iterator[Tensor]:
        """Yield the indices of each of a client's batches in round `number`."""
        config = self._config
        examples = self._parts[client]
        size = len(examples)
        if config.batch_size != "full":
            size = min(size, config.batch_size)
        if not config.local_steps:
            for _ in range(config.local_epochs):
                yield from _epoch(examples, size, shuffled)
        elif size == len(examples):
            yield from [examples] * config.local_steps
        else:
            rng = np.random.default_rng([self._seed, Stream.STEPS, number, client])
            yield from _steps(examples, size, config.local_steps, rng)


def _epoch(examples: Tensor, size: int, shuffled: bool) -> list[Tensor]:
    """Return the batches of one pass over `examples`."""
    if shuffled:
        examples = examples[torch.randperm(len(examples))]
    batches = list(examples.split(size))
    if size > 1 and len(batches[-1]) == 1:  # BatchNorm needs two examples
        batches[-2:] = [torch.cat(batches[-2:])]
    return batches


def _steps(examples: Tensor, size: int, steps: int, rng: np.random.Generator) -> Iterator[Tensor]:
    """Yield `steps` batches, drawn without replacement, pass after pass."""
    steps_a_pass = len(examples) // size
    for first in range(0, steps, steps_a_pass):
        count = size * min(steps_a_pass, steps - first)
        drawn = examples.numpy()[rng.choice(len(examples), count, replace=False)]
        yield from map(torch.from_numpy, drawn.reshape(-1, size))
