"""The clients of one weighted average, whose arrays are rows of tensors on a device."""

from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from airfl.flower.cohort import Cohort, Participant, values_on_demand
from airfl.flower.flattening import Flattener
from airfl.flower.joined import JoinedArrays
from airfl.scaling.values import ClientValues
from airfl.sums.inputs import view_as_tensor

Stacks = Mapping[str, Tensor]  # by key: all clients' arrays, (clients, ...)

_BLOCK_ENTRIES = 2**22  # that are compared at once


class StackedCohort(Cohort):
    """Clients whose arrays are rows of tensors, which stay on their device."""

    def __init__(
        self,
        members: Sequence[tuple[Participant, int]],
        stacks: dict[str, Tensor],
        joined: JoinedArrays | None = None,
    ) -> None:
        """`members` holds each client with its row. `values` may use up `joined` and its stacks."""
        weighty = [(participant, row) for participant, row in members if participant.weight > 0]
        weighty.sort(key=lambda member: member[0].rank)
        super().__init__([participant for participant, _ in weighty])
        self._rows = [row for _, row in weighty]
        self._stacks = stacks
        self._joined = joined
        self._dtypes = {key: numpy_like(stack).dtype for key, stack in stacks.items()}

    def dtypes(self, key: str) -> list[np.dtype]:
        return [self._dtypes[key]]

    def first_value(self, key: str) -> Hashable:
        return self._stacks[key][self._rows[0]].flatten()[0].item()

    def all_hold(self, key: str, array: np.ndarray) -> bool:
        stack = self._stacks[key]
        is_expanded = stack.stride(0) == 0  # all rows are one array, as for a frozen layer
        return all_equal(iter(stack[:1]) if is_expanded else self._blocks(key), array, stack.device)

    def are_tied(self, key: str, other: str) -> bool:
        pairs = zip(self._blocks(key), self._blocks(other), strict=True)
        return all(bool((ours == theirs).all()) for ours, theirs in pairs)

    def is_non_negative(self, key: str) -> bool:
        return all(bool((block >= 0).all()) for block in self._blocks(key))

    def exact_mean(self, key: str) -> np.ndarray:
        stack = self._stacks[key]
        wide = torch.promote_types(stack.dtype, torch.float64)
        total = torch.zeros(stack.shape[1:], dtype=wide, device=stack.device)
        for row, share in zip(self._rows, self.shares, strict=True):
            total += stack[row].to(wide) * share
        return total.cpu().numpy()

    def by_client(self, key: str) -> list[np.ndarray]:
        return [self._stacks[key][row].cpu().numpy() for row in self._rows]

    def values(self, flattener: Flattener, minus_start: bool) -> ClientValues:
        device = self._stacks[next(iter(flattener.start))].device
        starts = flattener.start_pieces(device)
        joined = self._joined
        if joined and minus_start and joined.holds(starts) and self._is_all_rows(joined.matrix):
            for key in joined.columns:  # so that nothing takes the updates for models
                del self._stacks[key]
            return joined.into_updates(starts)

        flat_rows = {}  # by key: each row as a flat view
        for key in starts:
            stack = _real(self._stacks[key])
            flat_rows[key] = stack.reshape(len(stack), -1).unbind()

        def write(client: int, target: Tensor) -> None:
            for key, piece in flattener.pieces(target).items():
                local = flat_rows[key][self._rows[client]]
                if minus_start:
                    torch.sub(local, starts[key], out=piece)
                else:
                    piece.copy_(local)

        row = next(iter(starts.values())).new_empty(flattener.size)
        return values_on_demand(write, len(self._rows), row)

    def _is_all_rows(self, matrix: Tensor) -> bool:
        """Return whether the clients are those of the matrix's rows, in their order."""
        return self._rows == list(range(len(matrix)))

    def _blocks(self, key: str) -> Iterator[Tensor]:
        """Yield the first client's array, which settles most questions, then a few at a time."""
        stack = self._stacks[key]
        yield stack[self._rows[0]][None]
        count = max(1, _BLOCK_ENTRIES // max(stack[0].numel(), 1))
        for first in range(1, len(self._rows), count):
            yield stack[self._rows[first : first + count]]


def all_equal(blocks: Iterator[Tensor], array: np.ndarray, device: torch.device) -> bool:
    """Return whether every row of `blocks` equals `array`. NaN counts as equal to NaN."""
    expected = view_as_tensor(array).to(device)
    has_nan = bool(np.isnan(array).any())
    for block in blocks:
        if has_nan:
            is_same = bool(((block == expected) | (block.isnan() & expected.isnan())).all())
        else:  # this stops at the first difference
            is_same = torch.equal(block, expected.expand_as(block))
        if not is_same:
            return False
    return True


def _real(stack: Tensor) -> Tensor:
    return torch.view_as_real(stack) if stack.is_complex() else stack


def numpy_like(stack: Tensor) -> np.ndarray:
    """Return an array with the tensor's dtype, for which torch has no other public name."""
    return torch.empty(0, dtype=stack.dtype, device="cpu").numpy()
