"""Several arrays of a model as one vector of real values, and back."""

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise

import numpy as np
import torch

from airfl.flower.arrays import Arrays
from airfl.scaling.values import ClientValues


class Flattener:
    """Lays the arrays that `dtypes` names end to end. A complex entry takes two values."""

    def __init__(self, model: Arrays, dtypes: Mapping[str, np.dtype]) -> None:
        self._model = {key: model[key] for key in dtypes}
        self._dtype = np.result_type(np.float32, *{np.finfo(d).dtype for d in dtypes.values()})
        sizes = (a.size * (2 if np.iscomplexobj(a) else 1) for a in self._model.values())
        self._edges = [0, *accumulate(sizes)]

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each array's values; a complex array has a last axis of two."""
        return {key: a.shape + (2,) * np.iscomplexobj(a) for key, a in self._model.items()}

    def split(self, vector: np.ndarray) -> Arrays:
        """Return views of `vector` in the shapes of the model's arrays."""
        pieces = (vector[start:stop] for start, stop in pairwise(self._edges))
        paired = np.result_type(vector.dtype, np.complex64)
        return {
            key: (piece.view(paired) if np.iscomplexobj(array) else piece).reshape(array.shape)
            for (key, array), piece in zip(self._model.items(), pieces, strict=True)
        }

    def rows(self, clients: Sequence[Arrays], minus_model: bool) -> ClientValues:
        """Return the clients' vectors, each made on demand."""
        shared = torch.from_numpy(np.empty(self._edges[-1], self._dtype))

        def write(client: int, row: torch.Tensor) -> None:
            for key, view in self.split(row.numpy()).items():
                if minus_model:
                    np.subtract(clients[client][key], self._model[key], out=view, dtype=view.dtype)
                else:
                    view[...] = clients[client][key]

        def made(client: int) -> torch.Tensor:
            write(client, shared)
            return shared

        return ClientValues(made, len(clients), len(shared), shared.dtype, shared.device, write)
