"""One step of plain SGD for many clients at once, by `torch.func`."""

import pickle
import random
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor, nn

from airfl.lab.training.sgd import LocalSGD

_CHUNK_ENTRIES = 2**22  # of the gradients, or the inputs, that are held at once


class Together:
    """Gives what one-by-one training does, to rounding, where `works`."""

    def __init__(self, model: nn.Module, criterion: Callable[[Tensor, Tensor], Tensor]) -> None:
        self._model, self._criterion = model, criterion

    def works(self, x: Tensor, y: Tensor) -> bool:
        """Try a batch. Convolutions would be slower, and chance or changing buffers wrong."""
        model = self._model
        if (
            any(own.ndim > 2 for own in model.parameters())
            or next(model.buffers(), None) is not None
        ):
            return False
        before = _draws()
        try:
            self._gradients(x[None], y[None])  # `vmap` refuses torch's own randomness
            trained = [own for own in model.parameters() if own.requires_grad]
            torch.autograd.grad(
                self._criterion(model(x), y), trained
            )  # an unused one must not decay
        except Exception:
            return False
        return before == _draws()

    def chunk(self, values: int) -> int:
        """Return how many clients go at once, if each has a batch of so many `values`."""
        return max(
            1, _CHUNK_ENTRIES // max(values, sum(w.numel() for w in self._model.parameters()))
        )

    def stepped(self, x: Tensor, y: Tensor, sgd: LocalSGD) -> Iterator[dict[str, np.ndarray]]:
        """Yield each client's state dict after a step on its batch, of (clients, batch, ...)."""
        weights, gradients = dict(self._model.named_parameters()), self._gradients(x, y)
        state = self._model.state_dict(keep_vars=True)  # in which tied weights stand twice
        kept = {name: own.detach().cpu().numpy() for name, own in state.items()}
        steps = {id(weights[n]): sgd.first_steps(weights[n], own) for n, own in gradients.items()}
        for _ in x:
            new = {key: next(own).cpu().numpy() for key, own in steps.items()}
            yield kept | {name: new[id(own)] for name, own in state.items() if id(own) in new}

    def _gradients(self, x: Tensor, y: Tensor) -> dict[str, Tensor]:
        def loss(weights: dict[str, Tensor], x: Tensor, y: Tensor) -> Tensor:
            return self._criterion(torch.func.functional_call(self._model, weights, (x,)), y)

        weights = {n: w.detach() for n, w in self._model.named_parameters() if w.requires_grad}
        gradients: dict[str, Tensor] = torch.func.vmap(torch.func.grad(loss), (None, 0, 0))(
            weights, x, y
        )
        return gradients


def _draws() -> bytes:
    return pickle.dumps((random.getstate(), np.random.get_state()))  # noqa: NPY002
