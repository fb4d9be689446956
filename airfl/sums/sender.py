"""Pass a signal's frames through a scheme, in order or by fading block."""

from collections.abc import Iterator

import torch
from torch import Tensor

from airfl._rows import zeros
from airfl.channel.blocks import Blocks
from airfl.link import Link
from airfl.link import layout as schedule
from airfl.link.stretch import Stretch
from airfl.scaling.base import Signal
from airfl.scaling.values import ClientValues
from airfl.schemes import Scheme


class Sender:
    """Sends frames by a scheme, and gathers the estimate and what clients left out."""

    def __init__(self, scheme: Scheme, signal: Signal, link: Link, values: ClientValues) -> None:
        self.scheme, self.signal, self.link, self._values = scheme, signal, link, values

    def reserve(self, length: int) -> None:
        """Make room for `length` values."""
        values = self._values
        self.estimate = zeros((length,), values.dtype, values.device)
        self.left_out = self.estimate.new_zeros(
            values.clients * self.link._medium.remembers, length
        )

    def in_order(self) -> None:
        """Send the signal's own frames, in which everyone speaks."""
        self.reserve(self.signal.length)
        start = 0
        for frame in self._frames():
            columns = slice(start, start := start + frame.shape[1])
            self.estimate[columns] = self._received(frame, self.link)
            if (left_out := self.link._medium.left_out) is not None:
                self.left_out[:, columns] = left_out * self.signal.unit
                self.link._medium.left_out = None

    def groups(self, blocks: Blocks, span: int) -> Iterator[schedule.Group]:
        """Yield the signal in the groups of fading blocks that the scheme sends at once."""
        scheme, signal, medium = self.scheme, self.signal, self.link._medium
        frames, frame = signal.frames, signal.frame
        if not medium.remembers and (encode := scheme._encoder(self.link)):
            frames = map(encode, frames)
            # A frame has a fixed cost, and integers leave room for longer ones. The room is least
            # where a drifting grid gives each symbol a gain, and most where no floats are made.
            if blocks.course is None:
                frame *= 4 if blocks.is_perfect and not medium.literal else 2
        return schedule.groups(frames, signal.length, blocks, span, frame, scheme._is_pointwise)

    def in_blocks(
        self, group: schedule.Group, link: Link, stretch: Stretch, stand_in: bool
    ) -> None:
        """Send one group of fading blocks. With `stand_in`, speakers make up for the silent."""
        signal, values = self.signal, group.values
        places = torch.from_numpy(group.blocks).to(values.device)
        if group.speakers:
            heard = self._received(values, link).to(link.dtype)
            if stand_in and not stretch.speaking.all():
                heard *= self.link.weight / link.weight
            if stretch.lost:
                heard.masked_fill_(torch.as_tensor(link.weight == 0), 0)
            self.estimate.view(-1, stretch.span).index_copy_(0, places, stretch.by_block(heard))
        else:
            link.stay_silent(self.scheme.channel_uses(values.shape[1], 0, link.snr_db))
        if link._medium.remembers:
            whole = values * signal.unit + signal.centre * link.shares.to(values)[:, None]
            kept = link._medium.left_out
            unsent = whole - stretch.muted(whole if kept is None else whole - kept * signal.unit)
            by_block = self.left_out.view(len(values), -1, stretch.span)
            by_block.index_copy_(1, places, stretch.by_block(unsent.to(values.dtype)))

    def _frames(self) -> Iterator[Tensor]:
        """Yield the frames, with a last one that is too short for the scheme joined on."""
        left = self.signal.length
        for frame in self.signal.frames:
            left -= frame.shape[1]
            short = 0 < left < self.scheme._least_frame
            yield torch.cat([frame.clone(), *self.signal.frames], dim=1) if short else frame

    def _received(self, frame: Tensor, link: Link) -> Tensor:
        """Return the speakers' weighted sum."""
        if not type(self.scheme).__module__.startswith("airfl."):
            frame = frame.clone()  # its storage is used again, and a user's scheme may keep it
        estimate = self.scheme.transmit(frame, link)
        if not isinstance(estimate, Tensor) or estimate.shape != frame.shape[1:]:
            raise ValueError(
                f"{type(self.scheme).__name__}.transmit must return a tensor of shape "
                f"({frame.shape[1]},) "
                f"(got {tuple(estimate.shape) if isinstance(estimate, Tensor) else estimate!r})"
            )
        scaled = estimate * self.signal.unit
        return scaled.add_(self.signal.centre * link.weight) if self.signal.centre else scaled
