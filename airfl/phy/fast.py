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
    """All clients' quantizer indices, seen as bit slices.

    Attributes
    ----------
    indices : (clients, values) tensor
        In the integer type that `lane_dtype` gives.
    slices : tuple of int
        The bits in each slice, least significant first.
    dtype : torch.dtype
        The float in which the slices' sums are received.
    places : list of (shift, width)
        For each slice, the bits below it and the bits in it.
    """

    def __init__(self, indices: Tensor, slices: Sequence[int], dtype: torch.dtype) -> None:
        self.indices = indices
        self.slices = tuple(slices)
        self.dtype = dtype
        self.places = list(zip(bits_below(slices), slices, strict=True))
        self._known_energies: dict[tuple[int, int], np.ndarray] = {}

    def slice(self, index: int) -> Tensor:
        """Return one slice, (clients, values)."""
        shift, width = self.places[index]
        field: Tensor = bit_field(self.indices, shift, width)
        return field

    def sum(self, index: int) -> Tensor:
        """Return one slice's sum over the clients, (values,)."""
        return self.slice(index).sum(dim=0, dtype=self.indices.dtype).to(self.dtype)

    def sums_at(self, columns: np.ndarray, shifts: np.ndarray, width: int) -> np.ndarray:
        """Return single sums over the clients, each of one column and the slice at its shift."""
        indices = self.indices.numpy().take(columns, axis=1)
        fields = bit_field(indices, shifts.astype(indices.dtype), width)
        return np.asarray(fields.sum(axis=0, dtype=indices.dtype))

    def total(self, which: Collection[int]) -> Tensor:
        """Return the sum of the indices, (values,), counting only the slices `which`."""
        if not which:
            return self.indices.new_zeros(self.indices.shape[1], dtype=self.dtype)
        kept = self.indices
        if len(which) < len(self.slices):
            mask = 0
            for index in which:
                shift, width = self.places[index]
                mask |= (2**width - 1) << shift
            kept = kept & mask
        wide = lane_dtype((sum(self.slices),), clients=len(kept))
        return kept.to(wide).sum(dim=0, dtype=wide).to(self.dtype)

    def spent(self, powers: Sequence[float], span: int | None = None) -> np.ndarray:
        """Return Σ|symbol|² of all slices at their `powers`, over each `span`: (clients, spans)."""
        clients, length = self.indices.shape
        span = min(span or length, length)
        span_sizes = np.minimum(span, np.arange(length, 0, -span))

        slots = list(zip(powers, self.slices, strict=True))
        steady_power = sum(power for power, width in slots if _has_steady_power(width))
        total = span_sizes * (steady_power / 2)  # a symbol carries two values
        for index, (power, width) in enumerate(slots):
            if not _has_steady_power(width):
                total = total + self._energies(index, span) * power
        return np.broadcast_to(total, (clients, len(span_sizes)))

    def mean_power(self, index: int, span: int) -> np.ndarray:
        """Return the mean |symbol|² of one slice at unit power, (clients,).

        `span` is the one that `spent` was given, whose energies are then not measured again.
        """
        clients, length = self.indices.shape
        if _has_steady_power(self.slices[index]):
            return np.ones(clients)
        energy = self._energies(index, min(span, length)).sum(axis=1)
        symbols = length / 2
        return np.asarray(energy / symbols)

    def _energies(self, index: int, span: int) -> np.ndarray:
        """Return d²·Σ (q − (2^b − 1)/2)² of one slice over each span, (clients, spans)."""
        if (index, span) not in self._known_energies:
            shift, width = self.places[index]
            measure = partial(_centred_square_sums, shift=shift, width=width, span=span)
            squares = by_rows(measure, self.indices).cpu().numpy().astype(float)
            self._known_energies[index, span] = squares * spacing(width) ** 2
        return self._known_energies[index, span]


def energies(values: Tensor, span: int | None = None) -> np.ndarray:
    """Return Σ x² of (clients, n) over each `span` values, or over all: (clients, spans)."""
    sums = by_rows(partial(_square_sums, span=span), values, few_calls=True)
    return sums.cpu().numpy().astype(float)


def lane_dtype(slices: Sequence[int], clients: int) -> torch.dtype:
    """Return the narrowest integer that holds both an index and any slice's sum over clients."""
    largest_index = 2 ** sum(slices) - 1
    largest_sum = (2 ** max(slices) - 1) * clients
    for dtype in (torch.uint8, torch.int16, torch.int32):
        if max(largest_index, largest_sum) <= torch.iinfo(dtype).max:
            return dtype
    return torch.int64


def _has_steady_power(width: int) -> bool:
    """A slice of one bit is 4-QAM, all of whose symbols have unit power."""
    return width == 1


def _centred_square_sums(indices: Tensor, shift: int, width: int, span: int | None) -> Tensor:
    centred = bit_field(indices, shift, width).float().sub_((2**width - 1) / 2)
    return _square_sums(centred, span)


def _square_sums(rows: Tensor, span: int | None) -> Tensor:
    """Return Σ x² of (rows, n) over each `span` values, or over all: (rows, spans)."""
    if not span or span >= rows.shape[1]:
        return _square_sums_by_run(rows, _NORM_RUN).sum(dim=1, keepdim=True)
    return _square_sums_by_run(rows, span)


def _square_sums_by_run(rows: Tensor, run: int) -> Tensor:
    """Return Σ x² over each `run` values, and last over those left: (rows, runs)."""
    end = rows.shape[1] // run * run
    parts = [rows[:, :end].unflatten(1, (-1, run))]
    if end < rows.shape[1]:
        parts.append(rows[:, None, end:])
    if run > _NORM_RUN:
        return torch.cat([part.square().sum(dim=2) for part in parts], dim=1)
    norms = torch.cat([torch.linalg.vector_norm(part, dim=2) for part in parts], dim=1)
    return norms.square_()
