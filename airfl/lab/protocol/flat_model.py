"""`FlatModel`: a model's trainable weights as one vector, which is how a protocol sees them."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from airfl._rows import empty
from airfl.lab.training.models import first_keys, live_arrays
from airfl.lab.training.uploads import Tensors


class FlatModel:
    """Lays the trainable parameters end to end, in the order of the model's state dict.

    Attributes
    ----------
    shapes : dict
        Of those parameters, by name. One that several layers share is there once.
    others : dict of tensors
        The global model's other arrays, such as frozen weights and BatchNorm's statistics.
    """

    def __init__(self, model: nn.Module) -> None:
        arrays = live_arrays(model)
        self._keys = list(arrays)
        self._stands_for = first_keys(arrays)
        self.shapes = {key: tuple(arrays[key].shape) for key in self._stands_for.values()}
        self.others = {
            key: array.detach().clone() for key, array in arrays.items() if not array.requires_grad
        }
        if any(arrays[key].is_complex() for key in self.shapes):
            raise ValueError("a protocol needs a model with real weights")

    @property
    def size(self) -> int:
        """n, the number of trainable weights."""
        return sum(math.prod(shape) for shape in self.shapes.values())

    @property
    def arrays(self) -> int:
        """How many arrays the model has in all."""
        return len(self._keys)

    def flattened(self, arrays: Mapping[str, Tensor]) -> Tensor:
        """Return a model's trainable weights, (n,)."""
        return torch.cat([arrays[key].detach().flatten() for key in self.shapes])

    def updates(self, models: Mapping[str, Tensor], start: Tensor) -> Tensor:
        """Return local − start, (clients, n), from each array's local versions, (clients, ...)."""
        clients = len(models[self._keys[0]])
        updates = empty((clients, len(start)), start.dtype, start.device)
        first = 0
        for key, begin in self._pieces(start).items():
            columns = slice(first, first + begin.numel())
            torch.sub(models[key].reshape(clients, -1), begin.flatten(), out=updates[:, columns])
            first = columns.stop
        return updates

    def unflattened(self, weights: Tensor) -> Tensors:
        """Return all arrays of the model that has these trainable `weights`, (n,)."""
        pieces = self._pieces(weights)
        trainable = {key: pieces[first] for key, first in self._stands_for.items()}
        arrays = trainable | self.others
        return {key: arrays[key] for key in self._keys}

    def _pieces(self, weights: Tensor) -> Tensors:
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        named = zip(self.shapes.items(), weights.split(sizes), strict=True)
        return {key: piece.reshape(shape) for (key, shape), piece in named}
