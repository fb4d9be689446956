"""One step of plain SGD for many clients at once, by `torch.func`."""

import pickle
import random
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from airfl.lab.training.sgd import LocalSGD

_CHUNK_ENTRIES = 2**22  # of the gradients, or the inputs, that are held at once


class Together:
    """Gives what one-by-one training does, to rounding, where `works`."""

    def __init__(self, model: nn.Module, criterion: Callable[[Tensor, Tensor], Tensor]) -> None:
        self._model = model
        self._criterion = criterion

    def works(self, x: Tensor, y: Tensor) -> bool:
        """Try a batch. Convolutions would be slower, and chance or changing buffers wrong."""
        model = self._model
        has_convolutions = any(weight.ndim > 2 for weight in model.parameters())
        if has_convolutions or list(model.buffers()):
            return False
        trained = [weight for weight in model.parameters() if weight.requires_grad]
        before = _generator_states()
        try:
            self._gradients(x[None], y[None])  # `vmap` refuses torch's own randomness
            # This refuses an unused weight, which must not decay.
            torch.autograd.grad(self._criterion(model(x), y), trained)
        except Exception:
            return False
        return before == _generator_states()

    def chunk(self, values: int) -> int:
        """Return how many clients go at once, if each has a batch of so many `values`."""
        weights = sum(weight.numel() for weight in self._model.parameters())
        return max(1, _CHUNK_ENTRIES // max(values, weights))

    def step(
        self, x: Tensor, y: Tensor, sgd: LocalSGD, models: Mapping[str, Tensor], rows: Sequence[int]
    ) -> None:
        """Step on each client's batch, of (clients, batch, ...), into its row of `models`."""
        gradients = self._gradients(x, y)
        weights = self._model.named_parameters(remove_duplicate=False)
        first_names = {weight: name for name, weight in self._model.named_parameters()}
        runs = list(_neighbours(rows))
        for name, weight in weights:  # in which tied weights stand twice
            if weight.requires_grad:
                gradient = gradients[first_names[weight]]
                for places, neighbours in runs:
                    sgd.first_steps(weight, gradient[places], out=models[name][neighbours])

    def _gradients(self, x: Tensor, y: Tensor) -> dict[str, Tensor]:
        def loss(weights: dict[str, Tensor], x: Tensor, y: Tensor) -> Tensor:
            return self._criterion(torch.func.functional_call(self._model, weights, (x,)), y)

        weights = {n: w.detach() for n, w in self._model.named_parameters() if w.requires_grad}
        for_each_client = torch.func.vmap(torch.func.grad(loss), in_dims=(None, 0, 0))
        gradients: dict[str, Tensor] = for_each_client(weights, x, y)
        return gradients


def _neighbours(rows: Sequence[int]) -> Iterator[tuple[slice, slice]]:
    """Yield each run of neighbouring rows: its places in `rows`, and the rows themselves."""
    first = 0
    for end in range(1, len(rows) + 1):
        if end == len(rows) or rows[end] != rows[end - 1] + 1:
            yield slice(first, end), slice(rows[first], rows[end - 1] + 1)
            first = end


def _generator_states() -> bytes:
    return pickle.dumps((random.getstate(), np.random.get_state()))  # noqa: NPY002
