"""Clients' values as flat rows, read in pieces so that they are never copied whole."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from airfl._rows import empty, zeros

_GROUP_ENTRIES = 2**20
_HELD_ENTRIES = 2**26
_PAGES = 3

Cut = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class ClientValues:
    """K rows of `size` values: one matrix, or a function that makes a client's row on demand.

    Everything read from here is in `dtype`, and may be a view of the caller's data. A row made on
    demand lasts only until the next one is made. `write`, if given, makes a row in a given place,
    which saves a copy.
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
        matrix, shape = room, (self.clients, self.size)
        if matrix is None or (matrix.shape, matrix.dtype) != (shape, self.dtype):
            matrix = empty(shape, self.dtype, self.device)
        for client, row in enumerate(matrix):
            self.copy_row(client, row)
        return self.of(matrix)

    def row(self, client: int) -> Tensor:
        """Return one client's values, (size,)."""
        row = self.rows[client] if isinstance(self.rows, Tensor) else self.rows(client)
        return row.to(self.dtype)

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
        count = max(1, min(_GROUP_ENTRIES // max(self.size, 1), self.clients // 4))
        stack = torch.empty(
            count if count > 1 else 0, self.size, dtype=self.dtype, device=self.device
        )
        for first in range(0, self.clients, count):
            which = range(self.clients)[first : first + count]
            if isinstance(self.rows, Tensor):
                rows = self.rows[first : first + count].to(self.dtype).contiguous()
            elif count == 1:
                rows = self.row(first)[None]
            else:
                rows = stack[: len(which)]
                for target, client in zip(rows, which, strict=True):
                    self.copy_row(client, target)
            yield slice(which.start, which.stop), rows

    def frames(self, cuts: Sequence[Cut]) -> Iterator[Tensor]:
        """Yield each cut of all clients, (clients, n). A cut maps whole rows to some columns."""
        if isinstance(self.rows, Tensor):
            yield from (cut(self.rows).to(self.dtype) for cut in cuts)
            return
        # Making a row is costly, so each pass over the clients fills several frames.
        count = math.ceil(len(cuts) / _PAGES)
        for first in range(0, len(cuts), count):
            page: list[Tensor] = []
            for which, rows in self.groups():
                for index, cut in enumerate(cuts[first : first + count]):
                    piece = cut(rows)
                    if index == len(page):
                        page.append(empty((self.clients, piece.shape[1]), self.dtype, self.device))
                    page[index][which] = piece
            while page:  # each frame is freed once it has been sent
                yield page.pop(0)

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
        """Return Σ weights[k]·x[k], (size,), in float64. If `rounded`, groups add in `dtype`."""
        total = zeros((self.size,), torch.float64, self.device)
        for which, rows in self.groups() if self.size else ():
            own = weights[which].to(rows.device, self.dtype if rounded else torch.float64)
            for part, piece in zip(total.split(2**16), rows.split(2**16, dim=1), strict=True):
                part += own @ piece.to(own.dtype)
        return total


def _bounds(rows: Tensor) -> Tensor:
    if rows.shape[1] >= 2**17:  # one pass for both, which torch is slow at along a dimension
        return torch.stack([torch.stack(row.aminmax()) for row in rows])
    return torch.stack([rows.amin(dim=1), rows.amax(dim=1)], 1)


def frame_length(clients: int, longest: int) -> int:
    """Return how many values are measured, planned for and sent as one frame.

    It is part of the method: changing it changes results.
    """
    return min(longest, max(2**14, 1 << (2**22 // clients).bit_length() - 1))
