"""Slices in narrow integers, and what they cost, without building a symbol."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from airfl._rows import by_rows
from airfl.phy.modulation import spacing
from airfl.phy.slicing import bits_below

_NORM_RUN = 1024  # a norm needs no temporary, but loses precision on longer runs


class Sliced:
    """Indices (clients, values) in `lane_dtype`, and their `slices`, least significant first."""

    def __init__(self, indices: Tensor, slices: Sequence[int]) -> None:
        self.indices, self.slices = indices, tuple(slices)
        self.places = list(zip(bits_below(slices), slices, strict=True))
        self._measured: dict[tuple[int, int | None], np.ndarray] = {}

    def slice(self, index: int) -> Tensor:
        """Return one slice, (clients, values)."""
        return _slice(self.indices, *self.places[index])

    def spent(self, powers: Sequence[float], span: int | None) -> np.ndarray:
        """Return Σ|symbol|² of all slices at their `powers`, over each `span`: (clients, spans)."""
        clients, values = self.indices.shape
        sizes = np.minimum(span or values, np.arange(values, 0, -(span or values)))
        # 4-QAM has a constant envelope.
        steady = sum(power for power, width in zip(powers, self.slices, strict=True) if width == 1)
        total = sizes * (steady / 2)
        for index, width in enumerate(self.slices):
            total = total if width == 1 else total + self._energies(index, span) * powers[index]
        return np.broadcast_to(total, (clients, len(sizes)))

    def _energies(self, index: int, span: int | None) -> np.ndarray:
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


def slice_sum(indices: Tensor, shift: int, width: int) -> Tensor:
    """Sum one slice over clients: (clients, values) in `lane_dtype` gives (values,).

    Several values share a 64-bit word. No lane can overflow, so no carry reaches its neighbour.
    """
    values, lanes = indices.shape[1], 8 // indices.element_size()
    if values % lanes:
        indices = torch.nn.functional.pad(indices, (0, -values % lanes))
    words = indices.contiguous().flatten().view(torch.int64).view(len(indices), -1)
    mask = indices.new_full((lanes,), (1 << width) - 1).view(torch.int64)
    return (words >> shift).bitwise_and_(mask).sum(dim=0).view(indices.dtype)[:values]


def slice_sums(indices: np.ndarray, shifts: range) -> np.ndarray:
    """Return `slice_sum` of (clients, ...) for slices of width `shifts.step`: (shifts, ...).

    NumPy takes half of torch's time on a small part of a frame.
    """
    rows, lanes = indices.reshape(len(indices), -1), 8 // indices.itemsize
    if missing := -rows.shape[1] % lanes:
        rows = np.pad(rows, ((0, 0), (0, missing)))
    words = rows.view(np.int64)
    mask = np.full(lanes, (1 << shifts.step) - 1, rows.dtype).view(np.int64)
    sums = np.stack([((words >> shift) & mask).sum(axis=0) for shift in shifts]).view(rows.dtype)
    return sums[:, : indices[0].size].reshape(-1, *indices.shape[1:])


def _slice(indices: Tensor, shift: int, width: int) -> Tensor:
    return (indices >> shift).bitwise_and_((1 << width) - 1)


def _squares(indices: Tensor, shift: int, width: int, span: int | None) -> Tensor:
    return _square_sums(_slice(indices, shift, width).float().sub_(((1 << width) - 1) / 2), span)


def _square_sums(rows: Tensor, span: int | None) -> Tensor:
    run = span or _NORM_RUN
    body, tail = rows.tensor_split([rows.shape[1] // run * run], dim=1)
    parts = [body.unflatten(1, (-1, run))] + [tail[:, None]] * bool(tail.shape[1])
    if run > _NORM_RUN:
        return torch.cat([part.square().sum(dim=2) for part in parts], dim=1)
    sums = torch.cat([torch.linalg.vector_norm(part, dim=2) for part in parts], dim=1).square_()
    return sums if span else sums.sum(dim=1, keepdim=True)
