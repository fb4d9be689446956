"""The fading blocks under one frame of values, as tensors on that frame's device."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airfl.channel.blocks import Blocks

_PAIRS_IN_ROW = 8  # a matrix product with shorter rows is several times slower
_BATCHED_FROM = 32  # values in a block, from which one small product a block is the quicker way


@dataclass(frozen=True)
class Layout:
    """A block holds all `slots` of `pairs` pairs. The last slot, the top slice's, goes first."""

    slots: int
    pairs: int

    @property
    def span(self) -> int:
        """Values in a block."""
        return 2 * self.pairs

    @property
    def symbols(self) -> int:
        """Symbols in a block."""
        return self.slots * self.pairs


class Stretch:
    """The blocks `which`, end to end, under the frame `like`. The last may be partly empty."""

    def __init__(
        self, blocks: Blocks, which: NDArray[np.int_], layout: Layout, like: Tensor
    ) -> None:
        self._blocks, self._layout, self._like = blocks, layout, like
        self._which = which % len(blocks.snr_db)
        in_a_run = (np.diff(self._which) == 1).all()
        self._run = slice(self._which[0], self._which[-1] + 1) if in_a_run else None
        self.span, self.values = layout.span, like.shape[-1]
        self.sizes = np.minimum(self.span, self.values - self.span * np.arange(len(which)))
        self.speaking = self._own(blocks.speaking)
        self.cost = self._own(blocks.cost)
        self.snr_db = self._own(blocks.snr_db)
        self.is_perfect = blocks.is_perfect
        self.drifts = blocks.course is not None
        self._in_row = math.ceil(_PAIRS_IN_ROW / layout.pairs)  # blocks

    @cached_property
    def lost(self) -> int:
        """Values in blocks in which nobody speaks."""
        return int(self.sizes[~self.speaking.any(axis=0)].sum())

    def antennas(self) -> list["Stretch"]:
        """Return the stretch at each antenna alone, if they are not combined for good."""
        alone = self._blocks.antennas or (self._blocks,)
        return [Stretch(blocks, self._which, self._layout, self._like) for blocks in alone]

    def by_block(self, rows: Tensor, fill: float = 0) -> Tensor:
        """Return (..., n) as (..., blocks, span), padded with `fill`."""
        if missing := len(self._which) * self.span - rows.shape[-1]:
            rows = torch.nn.functional.pad(rows, (0, missing), value=fill)
        return rows.unflatten(-1, (-1, self.span))

    def by_value(self, numbers: NDArray[np.float64], dtype: torch.dtype) -> Tensor:
        """Return a number for each block, (blocks,), as one for each value, (n,)."""
        column = torch.from_numpy(numbers).to(dtype).to(self._like.device)[:, None]
        return column.expand(-1, self.span).flatten()[: self.values]

    def muted(self, rows: Tensor) -> Tensor:
        """Return (clients, n) with zeros where a client is silent."""
        if self.speaking.all():
            return rows
        mask = torch.from_numpy(self.speaking).to(rows)[..., None]
        return (self.by_block(rows) * mask).flatten(1)[:, : rows.shape[1]]

    def noise(self, power: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the variance of noise and leakage in each block, for mean powers (clients,)."""
        return np.asarray(
            self._thermal
            + (0 if self._leakage is None else power.astype(np.float32) @ self._leakage)
        )

    def gains(self, slots: Sequence[int]) -> Tensor:
        """Return the complex gain on each pair, (clients, pairs), averaged over `slots`."""
        if not self.drifts:
            return self._gain[0, ..., None].expand(-1, -1, self._layout.pairs).flatten(1)
        first, *others = (self._courses[slot % self._layout.slots] for slot in slots)
        course = sum(others, first) / len(slots) if others else first
        gains = torch.view_as_complex((self._by_node @ course).view(len(course), -1, 2))
        return gains[:, : len(self._which) * self._layout.pairs]

    def arriving(self, rows: Tensor, slots: Sequence[int], centre: float = 0) -> Tensor:
        """Return Σ_k gain_k·(x_k − centre), (n,), for real (clients, n) paired into symbols.

        With a `centre`, `rows` may be overwritten.
        """
        count = rows.shape[1]
        batched = self._blocks.gain is not None and not self.drifts and self.span >= _BATCHED_FROM
        if centre and not batched:
            rows.sub_(centre)
        if self._blocks.gain is None:
            return self.muted(rows).sum(dim=0)
        if not batched:
            pairs = torch.view_as_complex(self.by_block(rows).contiguous().view(len(rows), -1, 2))
            gains = self.gains(slots)
            terms = gains.mul_(pairs) if self.drifts else gains * pairs
            return torch.view_as_real(terms).sum(dim=0).flatten()[:count]
        gain = self._real_gain.to(rows)
        parts = gain @ self.by_block(rows, centre).transpose(0, 1)  # (blocks, 2, span)
        if centre:  # the sum is far fewer numbers to centre than the rows
            parts.sub_(gain.sum(dim=2, keepdim=True), alpha=centre)
        direct, crossed = torch.view_as_complex(parts.unflatten(2, (-1, 2))).unbind(1)
        return torch.view_as_real(direct.add(crossed, alpha=1j)).flatten()[:count]

    def _own(self, array: np.ndarray) -> np.ndarray:
        return array[..., self._run] if self._run else array.take(self._which, axis=-1)

    def _on_device(self, array: np.ndarray) -> Tensor:
        kind = torch.promote_types(self._like.dtype, torch.complex64)
        return torch.from_numpy(array).to(self._like.device, kind)

    @cached_property
    def _gain(self) -> Tensor:
        gain = self._blocks.gain
        return self._on_device(self.speaking[None] if gain is None else self._own(gain))

    @cached_property
    def _by_node(self) -> Tensor:
        """Each block's gains at the nodes, in real parts: (clients, rows, _in_row·2·nodes)."""
        gain = self._gain
        if missing := -gain.shape[2] % self._in_row:
            gain = torch.nn.functional.pad(gain, (0, missing))
        parts = torch.view_as_real(torch.stack(gain.unbind(), dim=2))
        return parts.view(len(parts), gain.shape[2] // self._in_row, -1)

    @cached_property
    def _real_gain(self) -> Tensor:
        return torch.view_as_real(self._gain[0]).permute(1, 2, 0).contiguous()

    @cached_property
    def _courses(self) -> Tensor:
        """By slot and client, the real matrix from a row of `_by_node` to its pairs' gains."""
        course = self._on_device(np.asarray(self._blocks.course))
        by_slot = course.unflatten(2, (self._layout.slots, -1)).permute(2, 0, 1, 3).flip(0)
        parts = torch.view_as_real(torch.stack([by_slot, 1j * by_slot], dim=3))
        one_block = parts.flatten(4).flatten(2, 3).contiguous()
        identity = torch.eye(self._in_row, dtype=parts.dtype, device=parts.device)
        return torch.kron(identity, one_block)

    @cached_property
    def _leakage(self) -> np.ndarray | None:
        return None if self._blocks.leakage is None else self._own(self._blocks.leakage)

    @cached_property
    def _thermal(self) -> np.ndarray:
        return np.asarray(10 ** (-self.snr_db / 10))
