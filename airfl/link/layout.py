"""Lay values out over fading blocks, and gather those that the receiver treats alike."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airfl._rows import zeros
from airfl.channel.blocks import Blocks
from airfl.channel.settings import Channel
from airfl.link.mixed import Mix
from airfl.link.stretch import Layout

# Part of the method, not a tuning of memory: blocks are gathered within so many frames.
WINDOW_FRAMES = 16


class Group(NamedTuple):
    """A frame of whole blocks with one number of speakers and one SNR, as the receiver knows it.

    With a `mix`, they are the most speakers and the least SNR.
    """

    values: Tensor
    blocks: NDArray[np.int_]
    speakers: int
    snr_db: float
    mix: Mix | None


def layout_of(channel: Channel, slots: int, length: int) -> Layout:
    """Return how `length` values of a scheme with `slots` lie in the channel's blocks."""
    name, symbols = "coherence", channel.coherence
    if channel.ofdm:
        name, symbols = "pilot_interval", channel.ofdm.pilot_interval
    if symbols < slots:
        raise ValueError(
            f"{name} must be at least the scheme's {slots} slots, so that the same clients send "
            f"every slot of a value (got {symbols})"
        )
    return Layout(
        slots, symbols // slots if channel.ofdm else min(symbols // slots, (length + 1) // 2)
    )


def groups(
    frames: Iterator[Tensor], length: int, blocks: Blocks, span: int, frame: int, pointwise: bool
) -> Iterator[Group]:
    """Regroup `length` values into frames of about `frame`. Each lasts until the next is made.

    For a `pointwise` scheme the blocks stay in order, so a group may be mixed.
    """
    snr_db = blocks.snr_db
    known = snr_db if (snr_db == snr_db[0]).all() else np.floor(snr_db)
    known, speakers = (
        np.resize(own, math.ceil(length / span)) for own in (known, blocks.speaking.sum(axis=0))
    )
    state = np.zeros(len(known)) if pointwise else Mix(speakers, known).states()
    for values, own in _gathered(frames, length, span, frame, state):
        mix = Mix(speakers[own], known[own])
        mixed = pointwise and np.ptp(mix.states())
        most, least = int(mix.speakers.max()), float(mix.snr_db.min())
        yield Group(values, own, most, least, mix if mixed else None)


def _gathered(
    frames: Iterator[Tensor], length: int, span: int, frame: int, state: np.ndarray
) -> Iterator[tuple[Tensor, NDArray[np.int_]]]:
    """Yield (values, the blocks that they fill), with the blocks of one `state` together."""
    varies = bool(np.ptp(state))
    state = (state - state.min()).astype(np.min_scalar_type(int(np.ptp(state))))  # quick to sort
    in_frame = math.ceil(frame / span)
    # The last window also takes what is left over, so that no frame is needlessly short.
    size = in_frame * (WINDOW_FRAMES if varies else 1)
    windows = np.split(np.arange(len(state)), range(size, len(state) - size // 2, size))
    reader, buffer = _Reader(frames), None
    for window in windows:
        order = np.argsort(state[window], kind="stable")
        count = min(len(window) * span, length - int(window[0]) * span)
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        for start, piece in reader.take(count):
            if buffer is None:
                buffer = zeros(
                    (len(piece), max(map(len, windows)), span), piece.dtype, piece.device
                )
            if varies:
                _deal(piece, start, buffer, torch.from_numpy(places).to(piece.device))
            else:
                buffer.flatten(1)[:, start : start + piece.shape[1]] = piece
        assert buffer is not None
        ends = np.flatnonzero(np.diff(state[window][order])) + 1
        for run in np.split(np.arange(len(window)), ends):
            for part in np.array_split(run, max(1, round(len(run) / in_frame))):
                own = window[order[part]]
                count = (len(own) - 1) * span + min(span, length - int(own[-1]) * span)
                yield buffer.flatten(1)[:, part[0] * span :][:, :count], own


class _Reader:
    def __init__(self, frames: Iterator[Tensor]) -> None:
        self._frames = frames
        self._rest: Tensor | None = None

    def take(self, count: int) -> Iterator[tuple[int, Tensor]]:
        """Yield the next `count` columns as (where a piece starts, the piece)."""
        start = 0
        while start < count:
            frame = next(self._frames) if self._rest is None else self._rest
            piece, rest = frame[:, : count - start], frame[:, count - start :]
            self._rest = rest if rest.shape[1] else None
            yield start, piece
            start += piece.shape[1]


def _deal(piece: Tensor, start: int, buffer: Tensor, places: Tensor) -> None:
    """Copy columns from `start` on to their blocks' places in (clients, blocks, span)."""
    span = buffer.shape[2]
    while piece.shape[1]:
        block, offset = divmod(start, span)
        if whole := 0 if offset else piece.shape[1] // span:
            count = whole * span
            own = places[block : block + whole]
            buffer.index_copy_(1, own, piece[:, :count].unflatten(1, (whole, span)))
        else:
            count = min(span - offset, piece.shape[1])
            buffer[:, int(places[block]), offset : offset + count] = piece[:, :count]
        start, piece = start + count, piece[:, count:]
