"""Several arrays of all clients in one matrix, which a sum can turn into their updates.

Row k holds the model x_k that client k has trained. The radio sends the update x_k − s from the
global model s, and subtracting s in place saves a second matrix of that size.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from airfl._rows import piece_entries
from airfl.scaling.values import ClientValues

_PIECE_ENTRIES = 2**18  # of all clients, that fit the cache


@dataclass(frozen=True)
class JoinedArrays:
    """Arrays that lie end to end in each client's row of a matrix.

    Attributes
    ----------
    matrix : (clients, values and any padding)
    columns : dict of slices
        Where each array lies, from left to right.
    """

    matrix: Tensor
    columns: dict[str, slice]

    def holds(self, starts: Mapping[str, Tensor]) -> bool:
        """Return whether it has the keys of `starts`, in their order, dtype and device."""
        shared_keys = [key for key in self.columns if key in starts]
        kinds = {(start.dtype, start.device) for start in starts.values()}
        return shared_keys == list(starts) and kinds == {(self.matrix.dtype, self.matrix.device)}

    def into_updates(self, starts: Mapping[str, Tensor]) -> ClientValues:
        """Return local − start for the flat `starts`, end to end. This overwrites the matrix."""
        matrix = self.matrix
        size = 0
        for key, start in starts.items():
            source = self.columns[key]
            target = slice(size, size + len(start))
            if source == target:
                matrix[:, target].sub_(start)
            else:  # an earlier array is not sent, and this one closes the gap
                _subtract_leftwards(matrix[:, source], start, out=matrix[:, target])
            size = target.stop
        return ClientValues(matrix, len(matrix), size, matrix.dtype, matrix.device)


def _subtract_leftwards(local: Tensor, start: Tensor, out: Tensor) -> None:
    """Write local − start to columns further left, which may overlap `local`, (clients, n).

    It goes from left to right, so that no column is overwritten before it has been read.
    """
    width = max(1, piece_entries(_PIECE_ENTRIES, local.device) // len(local))
    for first in range(0, len(start), width):
        piece = slice(first, first + width)
        out[:, piece] = local[:, piece] - start[piece]
