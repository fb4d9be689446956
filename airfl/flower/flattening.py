"""Several arrays of a model as one vector of real values, and back."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch

from airfl.flower.arrays import Arrays
from airfl.scaling.values import ClientValues


class Flattener:
    """Lays the arrays that `dtypes` names end to end. A complex entry takes two values."""

    def __init__(self, model: Arrays, dtypes: Mapping[str, np.dtype]) -> None:
        self._model = {key: model[key] for key in dtypes}
        self._dtype = np.result_type(np.float32, *{np.finfo(d).dtype for d in dtypes.values()})
        self._sizes = [a.size * (2 if np.iscomplexobj(a) else 1) for a in self._model.values()]

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each array's values; a complex array has a last axis of two."""
        return {key: a.shape + (2,) * np.iscomplexobj(a) for key, a in self._model.items()}

    def split(self, vector: np.ndarray) -> Arrays:
        """Return views of `vector` in the shapes of the model's arrays."""
        pieces = np.split(vector, np.cumsum(self._sizes)[:-1])
        paired = np.result_type(vector.dtype, np.complex64)
        return {
            key: (piece.view(paired) if np.iscomplexobj(array) else piece).reshape(array.shape)
            for (key, array), piece in zip(self._model.items(), pieces, strict=True)
        }

    def rows(self, clients: Sequence[Arrays], minus_model: bool) -> ClientValues:
        """Return the clients' vectors, each made on demand in one shared buffer."""
        buffer = np.empty(sum(self._sizes), self._dtype)
        views, row = self.split(buffer), torch.from_numpy(buffer)

        def fill(client: int) -> torch.Tensor:
            for key, view in views.items():
                if minus_model:
                    np.subtract(clients[client][key], self._model[key], out=view, dtype=view.dtype)
                else:
                    view[...] = clients[client][key]
            return row

        return ClientValues(fill, len(clients), len(buffer), row.dtype, row.device)
