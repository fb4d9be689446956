"""Slices in narrow integers, and what they cost, without building a symbol."""

from collections.abc import Collection, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from airfl._rows import by_rows
from airfl.phy.modulation import spacing
from airfl.phy.slicing import bit_field, bits_below

_NORM_RUN = 1024  # a norm needs no temporary, but loses precision on longer runs


class Sliced:
    """Indices (clients, values) in `lane_dtype`, and their `slices`, least significant first.

    `dtype` is the float in which their sums are received.
    """

    def __init__(self, indices: Tensor, slices: Sequence[int], dtype: torch.dtype) -> None:
        self.indices, self.slices, self.dtype = indices, tuple(slices), dtype
        self.places = list(zip(bits_below(slices), slices, strict=True))
        self._measured: dict[tuple[int, int], np.ndarray] = {}

    def slice(self, index: int) -> Tensor:
        """Return one slice, (clients, values)."""
        own: Tensor = bit_field(self.indices, *self.places[index])
        return own

    def sum(self, index: int) -> Tensor:
        """Return one slice's sum over the clients, (values,)."""
        return self.slice(index).sum(dim=0, dtype=self.indices.dtype).to(self.dtype)

    def sums_at(self, columns: np.ndarray, shifts: np.ndarray, width: int) -> np.ndarray:
        """Return single sums over the clients, each of one column and the slice at its shift."""
        own = self.indices.numpy().take(columns, axis=1)
        return np.asarray(bit_field(own, shifts.astype(own.dtype), width).sum(0, dtype=own.dtype))

    def total(self, which: Collection[int]) -> Tensor:
        """Return the sum of the indices, (values,), counting only the slices `which`."""
        if not which:
            return self.indices.new_zeros(self.indices.shape[1], dtype=self.dtype)
        mask = sum((1 << self.slices[i]) - 1 << self.places[i][0] for i in which)
        kept = self.indices if len(which) == len(self.slices) else self.indices & mask
        wide = lane_dtype((sum(self.slices),), len(kept))
        return kept.to(wide).sum(dim=0, dtype=wide).to(self.dtype)

    def spent(self, powers: Sequence[float], span: int | None = None) -> np.ndarray:
        """Return Σ|symbol|² of all slices at their `powers`, over each `span`: (clients, spans)."""
        clients, values = self.indices.shape
        span = min(span or values, values)
        sizes = np.minimum(span, np.arange(values, 0, -span))
        # 4-QAM has a constant envelope.
        steady = sum(power for power, width in zip(powers, self.slices, strict=True) if width == 1)
        total = sizes * (steady / 2)
        for index, width in enumerate(self.slices):
            total = total if width == 1 else total + self._energies(index, span) * powers[index]
        return np.broadcast_to(total, (clients, len(sizes)))

    def _energies(self, index: int, span: int) -> np.ndarray:
        if (index, span) not in self._measured:
            shift, width = self.places[index]
            squares = by_rows(partial(_squares, shift=shift, width=width, span=span), self.indices)
            self._measured[index, span] = squares.cpu().numpy().astype(float) * spacing(width) ** 2
        return self._measured[index, span]


def energies(values: Tensor, span: int | None = None) -> np.ndarray:
    """Return Σ x² of (clients, n) over each `span` values, or over all: (clients, spans)."""
    return by_rows(partial(_square_sums, span=span), values).cpu().numpy().astype(float)


def lane_dtype(slices: Sequence[int], clients: int) -> torch.dtype:
    """Return the narrowest integer that holds both an index and any slice's sum over clients."""
    largest = max((1 << sum(slices)) - 1, ((1 << max(slices)) - 1) * clients)
    lanes = (torch.uint8, torch.int16, torch.int32, torch.int64)
    return next(dtype for dtype in lanes if largest <= torch.iinfo(dtype).max)


def _squares(indices: Tensor, shift: int, width: int, span: int | None) -> Tensor:
    return _square_sums(bit_field(indices, shift, width).float().sub_(((1 << width) - 1) / 2), span)


def _square_sums(rows: Tensor, span: int | None) -> Tensor:
    span = span if span and span < rows.shape[1] else None
    run = span or _NORM_RUN
    body, tail = rows.tensor_split([rows.shape[1] // run * run], dim=1)
    parts = [body.unflatten(1, (-1, run))] + [tail[:, None]] * bool(tail.shape[1])
    if run > _NORM_RUN:
        return torch.cat([part.square().sum(dim=2) for part in parts], dim=1)
    sums = torch.cat([torch.linalg.vector_norm(part, dim=2) for part in parts], dim=1).square_()
    return sums if span else sums.sum(dim=1, keepdim=True)
