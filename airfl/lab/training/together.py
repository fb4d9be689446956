"""One step of plain SGD for many clients at once."""

import pickle
import random
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from airfl.lab.training.gradients import Criterion, GradientPass, Gradients
from airfl.lab.training.sgd import LocalSGD

FEWEST_CLIENTS = 8  # fewer are quicker in turn, since starting a pass takes milliseconds
_CHUNK_ENTRIES = 2**24  # of the inputs and `Gradients` of the clients in one pass
_GROUP_ENTRIES = 2**19  # of the whole gradients that are formed at once, and stay in the cache
_ROUNDING = 1e-4  # the most by which a gradient may differ from autograd's, over its norm


class Together:
    """Gives what one-by-one training does, to rounding, where `works`.

    `x` and `y` are a few examples, on which the model is tried.
    """

    def __init__(self, model: nn.Module, criterion: Criterion, x: Tensor, y: Tensor) -> None:
        self._model = model
        self._criterion = criterion
        self._gradients_of = GradientPass(model, criterion)
        self._x = x
        self._y = y

    def works(self) -> bool:
        """Convolutions would be slower, and chance or changing buffers wrong."""
        model = self._model
        has_convolutions = any(weight.ndim > 2 for weight in model.parameters())
        if has_convolutions or list(model.buffers()):
            return False
        before = _generator_states()
        try:
            # `vmap` refuses torch's own randomness, and autograd an unused weight, which must
            # not decay.
            is_right = self._agrees_with_autograd()
        except Exception:
            return False
        return is_right and before == _generator_states()

    def chunks(self, batch_sizes: Mapping[int, int]) -> Iterator[list[int]]:
        """Yield the clients of each pass, given each client's batch size.

        A pass takes batches of one size. Clients whose size is rare are left out.
        """
        by_size = defaultdict(list)
        for client, size in batch_sizes.items():
            by_size[size].append(client)
        for_a_client, for_an_example = self._entries
        for size, clients in by_size.items():
            if len(clients) < FEWEST_CLIENTS:
                continue
            at_once = max(1, _CHUNK_ENTRIES // (for_a_client + size * for_an_example))
            for first in range(0, len(clients), at_once):
                yield clients[first : first + at_once]

    def step(
        self, x: Tensor, y: Tensor, sgd: LocalSGD, models: Mapping[str, Tensor], rows: Sequence[int]
    ) -> None:
        """Step on each client's batch, of (clients, batch, ...), into its row of `models`."""
        gradients = self._gradients_of(x, y)
        weights = self._model.named_parameters(remove_duplicate=False)
        first_names = {weight: name for name, weight in self._model.named_parameters()}
        for name, weight in weights:  # in which tied weights stand twice
            if weight.requires_grad:
                gradient = gradients[first_names[weight]]
                most = max(1, _GROUP_ENTRIES // max(weight.numel(), 1))
                for places, neighbours in _neighbours(rows, most):
                    sgd.first_steps(weight, gradient.of(places), out=models[name][neighbours])

    def _agrees_with_autograd(self) -> bool:
        """A hook on a weight's gradient, or a derivative inside the model, can make them differ."""
        found = torch.cat([gradients.of(slice(1)).flatten() for gradients in self._trial()])
        trained = [weight for weight in self._model.parameters() if weight.requires_grad]
        loss = self._criterion(self._model(self._x), self._y)
        due = torch.cat([gradient.flatten() for gradient in torch.autograd.grad(loss, trained)])
        return bool((found - due).norm() <= _ROUNDING * due.norm())

    @cached_property
    def _entries(self) -> tuple[int, int]:
        """How many numbers a pass holds for each client, and besides for each of its examples."""
        for_a_client = 0
        for_the_batch = self._x.numel()
        for gradients in self._trial():
            if gradients.rest is not None:
                for_a_client += gradients.rest[0].numel()
            for deltas, inputs in gradients.factors:
                for_the_batch += deltas[0].numel() + inputs[0].numel()
        return for_a_client, for_the_batch // len(self._x)

    def _trial(self) -> list[Gradients]:
        """Return the gradients of two clients who both hold the few examples."""
        x = torch.stack([self._x, self._x])
        y = torch.stack([self._y, self._y])
        return list(self._gradients_of(x, y).values())


def _neighbours(rows: Sequence[int], most: int) -> Iterator[tuple[slice, slice]]:
    """Yield up to `most` neighbouring rows at a time: their places in `rows`, and themselves."""
    first = 0
    for end in range(1, len(rows) + 1):
        if end == len(rows) or rows[end] != rows[end - 1] + 1 or end - first == most:
            yield slice(first, end), slice(rows[first], rows[end - 1] + 1)
            first = end


def _generator_states() -> bytes:
    return pickle.dumps((random.getstate(), np.random.get_state()))  # noqa: NPY002
