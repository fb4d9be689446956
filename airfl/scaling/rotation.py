"""A seeded orthogonal map that spreads every peak over a block drawn from the whole vector."""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import torch
from torch import Tensor

from airfl._rows import empty
from airfl.scaling.values import ClientValues, Cut, frame_length

RUN = 16  # neighbouring values that move together: one cache line of float32


class Rotation:
    """Deal runs of values into blocks, flip signs at random, and take each block's unitary DFT.

    A block's values are paired into complex numbers, so the map is orthogonal, and needs no
    padding beyond the Q branch of an odd last value. Where the last block has a length that the
    FFT is slow at, two slightly shorter DFTs cover it, one from each end.
    """

    def __init__(self, values: ClientValues, generator: torch.Generator) -> None:
        self._size = values.size
        self._whole_runs = values.size // RUN
        self.length = values.size + values.size % 2  # after rotating
        self.frame = frame_length(values.clients, longest=2**16)  # the length of a block

        order, places, self._run_counts = _deal(self._whole_runs, self.frame // RUN)
        self._order = order.to(values.device)
        self._places = places.to(values.device)
        self._runs_by_block = self._order.split(self._run_counts)

        # The last block also takes what is left over, so it is the longest.
        full_blocks = len(self._runs_by_block) - 1
        last_length = self.length - full_blocks * self.frame
        self._lengths = [self.frame] * full_blocks + [last_length]

        flips = torch.randint(
            2, (last_length,), generator=generator, dtype=values.dtype, device="cpu"
        )
        self._signs = flips.mul_(2).sub_(1).to(values.device)
        self._scaled_signs_by_span: dict[tuple[int, int], Tensor] = {}

    def cuts(self) -> list[Cut]:
        """Return, for each block, the function that copies it out of whole rows."""
        return [partial(self._gather, block=block) for block in range(len(self._lengths))]

    def block_powers(self, rows: Tensor) -> Tensor:
        """Return each block's mean square, (rows, blocks), which rotating does not change."""
        body, tail = self._split(rows)
        run_energies = torch.linalg.vector_norm(body, dim=2).square_()  # (rows, runs)
        dealt = run_energies.gather(1, self._order.expand(len(rows), -1))
        last_start = self._whole_runs - self._run_counts[-1]
        full_blocks = dealt[:, :last_start].unflatten(1, (-1, self.frame // RUN))
        of_last_block = dealt[:, last_start:].sum(dim=1) + tail.square().sum(dim=1)
        energies = torch.cat([full_blocks.sum(dim=2), of_last_block[:, None]], dim=1)
        return energies / energies.new_tensor(self._lengths)

    def mean_power(self, block_powers: Tensor) -> Tensor:
        """Return each row's mean square from its `block_powers`."""
        return block_powers @ block_powers.new_tensor(self._lengths) / self.length

    def forward(self, block: Tensor) -> Tensor:
        """Rotate a block that a cut gave, (clients, n). The input is overwritten."""
        for span in _spans(block.shape[1]):
            flipped = block[:, span].mul_(self._scaled_signs(span))
            block[:, span] = _dft(flipped, torch.fft.fft)
        return block

    def inverse(self, rotated: Tensor) -> Tensor:
        """Undo the map: the blocks end to end, (length,), give (size,). Overwrites its input."""
        last_start = self.length - self._lengths[-1]
        if last_start:
            # Setting up an FFT costs as much as one block's transform, so blocks go in batches.
            for batch in rotated[:last_start].view(-1, self.frame).split(8):
                self._rotate_back(batch)
        self._rotate_back(rotated[None, last_start:])

        # Each run returns to its place, and the values left over follow the last block's runs.
        restored = empty((1, self._size), rotated.dtype, rotated.device)
        body, tail = self._split(restored)
        dealt_body, dealt_tail = self._split(rotated[None])
        torch.index_select(dealt_body, 1, self._places, out=body)
        tail.copy_(dealt_tail)
        return restored[0]

    def _rotate_back(self, blocks: Tensor) -> None:
        """Undo `forward` on (blocks, n), in place."""
        for span in reversed(_spans(blocks.shape[1])):
            part = blocks[:, span]
            torch.mul(_dft(part, _unscaled_inverse), self._scaled_signs(span), out=part)

    def _scaled_signs(self, span: slice) -> Tensor:
        """Return the signs with the DFT's 1/√n, which the FFT itself would spend a pass on."""
        ends = (span.start, span.stop)
        if ends not in self._scaled_signs_by_span:
            scale = math.sqrt(2 / (span.stop - span.start))  # two values make a complex one
            self._scaled_signs_by_span[ends] = self._signs[span] * scale
        return self._scaled_signs_by_span[ends]

    def _split(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return views of the whole runs, (rows, runs, run), and of the values left over."""
        end = self._whole_runs * RUN
        return rows[:, :end].unflatten(1, (self._whole_runs, RUN)), rows[:, end : self._size]

    def _gather(self, rows: Tensor, block: int) -> Tensor:
        """Return a copy of one block's values: (rows, size) gives (rows, n)."""
        body, tail = self._split(rows)
        runs = self._runs_by_block[block]
        end = len(runs) * RUN
        has_tail = end < self._lengths[block]
        gathered = empty((len(rows), self._lengths[block]), rows.dtype, rows.device)
        targets = gathered[:, :end].unflatten(1, (len(runs), RUN))
        has_whole_runs = rows.is_contiguous() and rows.shape[1] % RUN == 0
        if has_whole_runs and not has_tail:
            torch.index_select(rows.unflatten(1, (-1, RUN)), 1, runs, out=targets)
            return gathered

        # Row by row, since torch would first copy a matrix that has gaps between its rows.
        # Each row keeps its first axis, with which torch selects twice as fast.
        for source, target in zip(body.split(1), targets.split(1), strict=True):
            torch.index_select(source, 1, runs, out=target)
        if has_tail:
            gathered[:, end:] = torch.nn.functional.pad(tail, (0, self._size % 2))
        return gathered


@lru_cache(maxsize=1)  # every round of a run deals the same way
def _deal(runs: int, runs_in_block: int) -> tuple[Tensor, Tensor, tuple[int, ...]]:
    """Return the runs in the order of their blocks, each run's place there, and the blocks' counts.

    The tensors are on the CPU. The last block also takes the runs left over.
    """
    # Steps of about 0.618 of the vector make any part of the order an even sample of it.
    step = round(0.618034 * runs)
    while runs and math.gcd(step, runs) != 1:
        step += 1
    order = torch.arange(runs, device="cpu") * step % max(runs, 1)
    edges = [runs_in_block * block for block in range(1, runs // runs_in_block)]
    *whole_blocks, last = order.tensor_split(edges)
    # Sorted runs are quicker to read. The last block stays mixed, so that both ends are alike.
    blocks = [*(block.sort().values for block in whole_blocks), last]
    dealt = torch.cat(blocks)
    return dealt, dealt.argsort(), tuple(map(len, blocks))


def _spans(length: int) -> list[slice]:
    """Return the parts of a block to transform, in turn."""
    # The FFT is quick at 8 to 15 times a power of two.
    power_of_two = 2 ** max(length.bit_length() - 4, 0)
    quick = length // power_of_two * power_of_two
    if quick == length or length < 4096:
        return [slice(0, length)]
    return [slice(0, quick), slice(length - quick, length)]


def _unscaled_inverse(pairs: Tensor) -> Tensor:
    values: Tensor = torch.fft.ifft(pairs, norm="forward")
    return values


def _dft(values: Tensor, transform: Callable[..., Tensor]) -> Tensor:
    """Apply a complex transform to real (..., n), whose neighbours pair up as I and Q."""
    pairs = torch.view_as_complex(values.unflatten(-1, (-1, 2)))
    return torch.view_as_real(transform(pairs)).flatten(-2)
