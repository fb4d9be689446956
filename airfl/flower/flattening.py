"""Several arrays of a model as one vector of real values, and back."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from airfl.flower.arrays import Arrays
from airfl.sums.inputs import view_as_tensor


class Flattener:
    """Lays the arrays that `dtypes` names end to end. A complex entry takes two values.

    Attributes
    ----------
    start : dict of arrays
        What the clients' updates of these arrays are measured from.
    size : int
        The length of the vector.
    dtype : numpy.dtype
        Of the vector: the widest of the arrays', and at least float32.
    """

    def __init__(self, start: Arrays, dtypes: Mapping[str, np.dtype]) -> None:
        self.start = {key: start[key] for key in dtypes}
        real_dtypes = {np.finfo(dtype).dtype for dtype in dtypes.values()}
        self.dtype = np.result_type(np.float32, *real_dtypes)
        self.shapes: dict[str, tuple[int, ...]] = {}  # a complex array has a last axis of two
        self._places: dict[str, slice] = {}
        self.size = 0
        for key, array in self.start.items():
            if np.iscomplexobj(array):
                self.shapes[key], length = (*array.shape, 2), 2 * array.size
            else:
                self.shapes[key], length = array.shape, array.size
            self._places[key] = slice(self.size, self.size + length)
            self.size += length

    def pieces(self, vector: Tensor) -> dict[str, Tensor]:
        """Return flat views of `vector`, (size,), one for each array."""
        return {key: vector[place] for key, place in self._places.items()}

    def arrays(self, vector: np.ndarray) -> Arrays:
        """Return views of `vector`, (size,), in the shapes of the arrays."""
        views = {}
        for key, array in self.start.items():
            piece = vector[self._places[key]]
            if np.iscomplexobj(array):
                piece = piece.view(np.result_type(vector.dtype, np.complex64))
            views[key] = piece.reshape(array.shape)
        return views

    def start_pieces(self, device: torch.device) -> dict[str, Tensor]:
        """Return `start` as the vector's `pieces`. They may be views, so only read them."""
        complex_dtype = np.result_type(self.dtype, np.complex64)
        pieces = {}
        for key, array in self.start.items():
            dtype = complex_dtype if np.iscomplexobj(array) else self.dtype
            real_values = np.asarray(array, dtype).ravel().view(self.dtype)
            pieces[key] = view_as_tensor(real_values).to(device)
        return pieces
