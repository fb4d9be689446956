"""Cut a signal into frames, each of fading blocks that the receiver treats alike.

A scheme plans and detects for one SNR and one number of active clients. Under fading both change
from block to block, so blocks that are alike are gathered, and their estimates are put back after.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airfl._rows import zeros
from airfl.channel.effective import EffectiveChannel
from airfl.link.resource_grid import ResourceGrid
from airfl.scaling.base import Signal

# Part of the method, not a tuning of memory: blocks are gathered within so many frames.
WINDOW_FRAMES = 16


class Frame(NamedTuple):
    """What a scheme gets in one call of `transmit`."""

    values: Tensor  # (clients, n)
    blocks: NDArray[np.int_]  # the blocks of the signal that they fill
    fading_blocks: NDArray[np.int_]  # the blocks of the channel that those meet
    snr_db: float  # as the scheme is told it
    start: int | None = None  # where the values lie in the signal, if they lie side by side
    copy: int = 0  # of the signal, where several are sent


def frames_of(
    signal: Signal,
    channel: EffectiveChannel,
    grid: ResourceGrid,
    fading_blocks: NDArray[np.int_],
    shortest_frame: int,
) -> Iterator[Frame]:
    """Yield each value of the signal once. Its block b meets the channel's `fading_blocks[b]`."""
    if channel.is_steady:
        return _in_order(signal.frames, signal.length, channel, shortest_frame)
    return gathered(signal.frames, signal.length, channel, fading_blocks, grid.span, signal.frame)


class FrameBuffer:
    """Puts what comes of each frame back in the signal's order. It starts as zeros.

    It has room for each of the `copies`. `rows` are any further leading axes, and `like`
    gives the dtype and the device.
    """

    def __init__(
        self, rows: tuple[int, ...], copies: int, length: int, grid: ResourceGrid, like: Tensor
    ) -> None:
        self._length = length
        self._span = grid.span
        whole_blocks = grid.blocks_for(length) * grid.span
        self._buffer = zeros((copies, *rows, whole_blocks), like.dtype, like.device)

    @property
    def values(self) -> Tensor:
        """All that has been placed, (copies, *rows, length)."""
        return self._buffer[..., : self._length]

    def place(self, frame: Frame, values: Tensor) -> None:
        """Copy (*rows, n) to where the frame's values came from."""
        count = values.shape[-1]
        buffer = self._buffer[frame.copy]
        if frame.start is not None:
            buffer[..., frame.start : frame.start + count] = values
            return
        source = by_block(values.to(buffer.dtype), len(frame.blocks), self._span)
        target = buffer.unflatten(-1, (-1, self._span))
        blocks = torch.from_numpy(frame.blocks).to(target.device)
        target.index_copy_(target.ndim - 2, blocks, source)


def by_block(values: Tensor, blocks: int, span: int) -> Tensor:
    """Return (..., n) as (..., blocks, span), padded with zeros."""
    missing = blocks * span - values.shape[-1]
    if missing:
        values = torch.nn.functional.pad(values, (0, missing))
    return values.unflatten(-1, (-1, span))


def _in_order(
    pieces: Iterator[Tensor], length: int, channel: EffectiveChannel, shortest_frame: int
) -> Iterator[Frame]:
    """Yield the signal's own `pieces`. A last one that is too short joins the one before."""
    start = 0
    for piece in pieces:
        remaining = length - start - piece.shape[1]
        if 0 < remaining < shortest_frame:
            piece = torch.cat([piece, *pieces], dim=1)
        only_block = np.zeros(1, int)
        yield Frame(piece, only_block, only_block, float(channel.known_snr_db[0]), start)
        start += piece.shape[1]
        del piece  # so that the next one can have its memory


def gathered(
    pieces: Iterator[Tensor],
    length: int,
    channel: EffectiveChannel,
    fading_blocks: NDArray[np.int_],
    span: int,
    frame_length: int,
) -> Iterator[Frame]:
    """Regroup `length` values, `span` to a block, into frames of about `frame_length`."""
    num_blocks = len(fading_blocks)
    fading_blocks = fading_blocks % len(channel.snr_db)
    told_snr_db = _told_snr_db(channel.known_snr_db)[fading_blocks]
    num_active = channel.active.sum(axis=0)[fading_blocks]
    group_keys = _group_keys(num_active, told_snr_db)
    blocks_in_frame = math.ceil(frame_length / span)
    window_size = blocks_in_frame * WINDOW_FRAMES if group_keys.any() else blocks_in_frame
    # The last window also takes what is left over, so that no frame is needlessly short.
    window_starts = range(window_size, num_blocks - window_size // 2, window_size)

    reader = _ColumnReader(pieces)
    for window in np.split(np.arange(num_blocks), window_starts):
        order = np.argsort(group_keys[window], kind="stable")
        sorted_blocks = window[order]
        window_length = min(len(window) * span, length - int(window[0]) * span)
        sorted_values = _sorted_by_block(reader.take(window_length), order, span)

        group_starts = np.flatnonzero(np.diff(group_keys[sorted_blocks])) + 1
        for group in np.split(np.arange(len(window)), group_starts):
            num_frames = max(1, round(len(group) / blocks_in_frame))
            for places in np.array_split(group, num_frames):
                blocks = sorted_blocks[places]
                in_last_block = min(span, length - int(blocks[-1]) * span)
                first = places[0] * span
                last = first + (len(blocks) - 1) * span + in_last_block
                snr_db = float(told_snr_db[blocks[0]])
                yield Frame(sorted_values[:, first:last], blocks, fading_blocks[blocks], snr_db)


def _told_snr_db(snr_db: NDArray[np.float64]) -> NDArray[np.float64]:
    """An SNR that moves from block to block is rounded down to a whole dB."""
    if (snr_db == snr_db[0]).all():
        return snr_db
    return np.floor(snr_db)


def _group_keys(num_active: NDArray[np.int_], snr_db: NDArray[np.float64]) -> np.ndarray:
    """Return a number for each block, from 0. Blocks with the same one can share a detector."""
    snr_bin = np.floor(snr_db).clip(-512, 511)  # 1024 bins of 1 dB
    keys = 1024 * num_active + snr_bin
    narrowest = np.min_scalar_type(int(np.ptp(keys)))  # which is the quickest to sort
    return np.asarray((keys - keys.min()).astype(narrowest))


class _ColumnReader:
    """Reads a signal's pieces, (clients, n), in runs of any length."""

    def __init__(self, pieces: Iterator[Tensor]) -> None:
        self._pieces = pieces
        self._unread: Tensor | None = None

    def take(self, count: int) -> Iterator[Tensor]:
        """Yield the next `count` columns, in as many parts as they lie in."""
        while count > 0:
            piece = next(self._pieces) if self._unread is None else self._unread
            self._unread = piece[:, count:] if piece.shape[1] > count else None
            yield piece[:, :count]
            count -= piece.shape[1]


def _sorted_by_block(parts: Iterator[Tensor], order: NDArray[np.int_], span: int) -> Tensor:
    """Return the `parts` end to end, with their blocks in `order`: (clients, blocks·span)."""
    places = np.empty_like(order)  # where each block goes
    places[order] = np.arange(len(order))
    buffer = None
    start = 0
    for part in parts:
        if buffer is None:
            buffer = zeros((len(part), len(order), span), part.dtype, part.device)
        _copy_to_places(part, start, buffer, places)
        start += part.shape[1]
    assert buffer is not None
    return buffer.flatten(1)


def _copy_to_places(part: Tensor, start: int, buffer: Tensor, places: NDArray[np.int_]) -> None:
    """Copy columns from `start` on to their blocks' places in (clients, blocks, span)."""
    span = buffer.shape[2]
    while part.shape[1]:
        block, offset = divmod(start, span)
        whole_blocks = part.shape[1] // span
        if offset == 0 and whole_blocks:
            count = whole_blocks * span
            targets = torch.from_numpy(places[block : block + whole_blocks]).to(part.device)
            buffer.index_copy_(1, targets, part[:, :count].unflatten(1, (whole_blocks, span)))
        else:  # a block that two parts share
            count = min(span - offset, part.shape[1])
            buffer[:, int(places[block]), offset : offset + count] = part[:, :count]
        start += count
        part = part[:, count:]
