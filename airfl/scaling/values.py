"""Clients' values as flat rows, read in pieces so that they are never copied whole."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from airfl._rows import empty, piece_entries, zeros

_GROUP_ENTRIES = 2**20  # values that are read at a time
_HELD_ENTRIES = 2**26  # the most that are worth keeping as one matrix
_PASSES = 3  # over all clients, to fill all frames from rows that are made on demand

# Maps whole rows, with any padding, to the columns of one frame, (clients, n).
Cut = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class ClientValues:
    """K rows of `size` values: one matrix, or a function that makes a client's row on demand.

    Everything read from here is in `dtype`, and may be a view of the caller's data. A row made on
    demand lasts only until the next one is made. `write`, if given, makes a row in a given place,
    which saves a copy. Columns of a matrix past `size` are padding.
    """

    rows: Tensor | Callable[[int], Tensor]
    clients: int
    size: int
    dtype: torch.dtype
    device: torch.device
    write: Callable[[int, Tensor], None] | None = None

    @classmethod
    def of(cls, matrix: Tensor) -> "ClientValues":
        """Return the rows of a (clients, size) matrix, in at least single precision."""
        dtype = torch.promote_types(matrix.dtype, torch.float32)
        return cls(matrix, len(matrix), matrix.shape[1], dtype, matrix.device)

    def held(self, room: Tensor | None = None) -> "ClientValues":
        """Return the values as one matrix, if it is small enough: making rows again is costly.

        `room` is a matrix that may be used again, which saves the system clearing a new one.
        """
        if isinstance(self.rows, Tensor) or self.clients * self.size > _HELD_ENTRIES:
            return self
        shape = (self.clients, self.size)
        matrix = room
        if matrix is None or (matrix.shape, matrix.dtype) != (shape, self.dtype):
            matrix = empty(shape, self.dtype, self.device)
        for client, row in enumerate(matrix):
            self.copy_row(client, row)
        return self.of(matrix)

    def row(self, client: int) -> Tensor:
        """Return one client's values, (size,)."""
        if isinstance(self.rows, Tensor):
            return self.rows[client, : self.size].to(self.dtype)
        return self.rows(client).to(self.dtype)

    def copy_row(self, client: int, target: Tensor) -> None:
        """Put one client's values in `target`, a contiguous (size,) of this dtype and device."""
        if self.write:
            self.write(client, target)
        else:
            target.copy_(self.row(client))

    def only(self, clients: Sequence[int]) -> "ClientValues":
        """Return the values of some of the clients."""
        if list(clients) == list(range(self.clients)):
            return self
        return ClientValues(
            lambda k: self.row(clients[k]), len(clients), self.size, self.dtype, self.device
        )

    def with_float64(self) -> "ClientValues":
        """Return the values on a device that has float64, which fine quantizers need."""
        if self.device.type != "mps":
            return self
        cpu = torch.device("cpu")
        return ClientValues(lambda k: self.row(k).cpu(), self.clients, self.size, self.dtype, cpu)

    def groups(self) -> Iterator[tuple[slice, Tensor]]:
        """Yield (which clients, their values), a few whole rows at a time."""
        # A group is at most a quarter of the clients, so that the values are never copied whole.
        fitting = piece_entries(_GROUP_ENTRIES, self.device) // max(self.size, 1)
        group_size = max(1, min(fitting, self.clients // 4))
        starts = range(0, self.clients, group_size)
        groups = [slice(start, min(start + group_size, self.clients)) for start in starts]

        if isinstance(self.rows, Tensor):
            for group in groups:
                yield group, _with_contiguous_rows(self.rows[group, : self.size].to(self.dtype))
        elif group_size == 1:
            for group in groups:
                yield group, self.row(group.start)[None]
        else:
            buffer = torch.empty(group_size, self.size, dtype=self.dtype, device=self.device)
            for group in groups:
                rows = buffer[: group.stop - group.start]
                for client, target in enumerate(rows, start=group.start):
                    self.copy_row(client, target)
                yield group, rows

    def frames(self, cuts: Sequence[Cut]) -> Iterator[Tensor]:
        """Yield each cut of all clients, (clients, n). A cut must take no column past `size`."""
        if isinstance(self.rows, Tensor):
            for cut in cuts:
                yield cut(self.rows).to(self.dtype)
            return
        # Making a row is costly, so each pass over the clients fills several frames.
        cuts_per_pass = math.ceil(len(cuts) / _PASSES)
        for first in range(0, len(cuts), cuts_per_pass):
            frames = self._filled_frames(cuts[first : first + cuts_per_pass])
            while frames:  # each frame is freed once it has been sent
                yield frames.pop(0)

    def _filled_frames(self, cuts: Sequence[Cut]) -> list[Tensor]:
        """Return a frame for each cut, from one pass over the clients."""
        frames: list[Tensor] = []
        for group, rows in self.groups():
            for index, cut in enumerate(cuts):
                piece = cut(rows)
                if group.start == 0:
                    frames.append(empty((self.clients, piece.shape[1]), self.dtype, self.device))
                frames[index][group] = piece
        return frames

    def per_client(self, measure: Callable[[Tensor], Tensor]) -> Tensor:
        """Apply `measure` to groups of rows, and join the results on the CPU in float64."""
        return torch.cat([measure(rows).cpu().double() for _, rows in self.groups()])

    def norms(self) -> Tensor:
        """Return each client's Euclidean norm, (clients,)."""
        norms = self.per_client(lambda rows: torch.linalg.vector_norm(rows, dim=1))
        if (~norms.isfinite() | (norms < 1e-15)).any():  # squares have left the range of float32
            norms = self.per_client(lambda rows: torch.linalg.vector_norm(rows.double(), dim=1))
        return norms

    @cached_property
    def bounds(self) -> Tensor:
        """Each client's least and greatest value, (clients, 2); NaN where it holds a NaN."""
        return self.per_client(_bounds)

    def weighted_sum(self, weights: Tensor, rounded: bool = False) -> Tensor:
        """Return Σ weights[k]·x[k], (size,), in float64, or in `self.dtype` if `rounded`.

        Each group of rows adds in that dtype, and the groups' sums add in float64.
        """
        dtype = self.dtype if rounded else torch.float64
        total = zeros((self.size,), torch.float64, self.device)
        if not self.size:
            return total.to(dtype)
        width = piece_entries(2**16, self.device)  # so that no long row is copied whole to float64
        for group, rows in self.groups():
            group_weights = weights[group].to(rows.device, dtype)
            for part, piece in zip(total.split(width), rows.split(width, dim=1), strict=True):
                part += group_weights @ piece.to(dtype)
        if rounded:  # `empty` is quicker to fill than the memory that `to` would get
            return empty(total.shape, dtype, self.device).copy_(total)
        return total


def _with_contiguous_rows(matrix: Tensor) -> Tensor:
    return matrix if matrix.stride(1) == 1 else matrix.contiguous()


def _bounds(rows: Tensor) -> Tensor:
    if rows.shape[1] >= 2**17:  # one pass for both, which torch is slow at along a dimension
        return torch.stack([torch.stack(row.aminmax()) for row in rows])
    return torch.stack([rows.amin(dim=1), rows.amax(dim=1)], 1)


def frame_length(clients: int, longest: int) -> int:
    """Return how many values are measured, planned for and sent as one frame.

    That is the largest power of two with which all clients' frames hold at most 2^22 values,
    from 2^14 to `longest`. It is part of the method: changing it changes results.
    """
    fitting = 2**22 // clients
    power_of_two = 1 << (fitting.bit_length() - 1)
    return min(longest, max(2**14, power_of_two))
