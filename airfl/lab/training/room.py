"""Memory for the models of a round's clients, on the device where they train."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace

from torch import Tensor

from airfl._rows import empty
from airfl.flower.joined import JoinedArrays
from airfl.lab.training.models import first_keys
from airfl.scaling.rotation import RUN


@dataclass(frozen=True)
class Room:
    """A row for each client's model.

    Attributes
    ----------
    stacks : dict of tensors, each (clients, *shape)
        One for each array of the model.
    joined : JoinedArrays or None
        The one matrix of which the trainable arrays' stacks are views. The sum works in it.
    """

    stacks: dict[str, Tensor]
    joined: JoinedArrays | None = None

    def __len__(self) -> int:
        return len(next(iter(self.stacks.values())))

    def first(self, count: int) -> "Room":
        """Return views of the first rows."""
        stacks = {key: stack[:count] for key, stack in self.stacks.items()}
        if self.joined is None:
            return Room(stacks)
        return Room(stacks, replace(self.joined, matrix=self.joined.matrix[:count]))


def room_for(count: int, model: Mapping[str, Tensor]) -> Room:
    """Return empty room for `count` models, or say how much that needs.

    `model` holds its `live_arrays`, which show what is trained.
    """
    needed = count * sum(array.nbytes for array in model.values())
    device = next(iter(model.values())).device
    refusal = ValueError(
        f"the models of the {count:,} clients of a round need {needed / 1e9:.3g} GB on {device}, "
        "which does not have that much free: lower participation or clients"
    )
    # The system grants more than it has, and would end the process only once that is used.
    if device.type == "cpu" and needed > _host_bytes():
        raise refusal
    try:
        return _allocated(count, model)
    except (RuntimeError, MemoryError) as error:
        raise refusal from error


def _allocated(count: int, model: Mapping[str, Tensor]) -> Room:
    trained = {key: model[key] for key in first_keys(model).values()}  # a shared weight goes once
    joined = _one_matrix(count, trained)
    stacks = {}
    for key, array in model.items():
        if joined and key in joined.columns:
            stacks[key] = joined.matrix[:, joined.columns[key]].view(count, *array.shape)
        else:
            stacks[key] = array.new_empty((count, *array.shape))
    return Room(stacks, joined)


def _one_matrix(count: int, arrays: Mapping[str, Tensor]) -> JoinedArrays | None:
    """Return one empty matrix for `arrays`, if they have one dtype and one device."""
    kinds = {(array.dtype, array.device) for array in arrays.values()}
    if len(kinds) != 1:
        return None
    columns = {}
    size = 0
    for key, array in arrays.items():
        columns[key] = slice(size, size + array.numel())
        size += array.numel()
    padding = -size % RUN  # `Whiten` moves so many values at a time, and is quicker on whole runs
    return JoinedArrays(empty((count, size + padding), *kinds.pop()), columns)


def _host_bytes() -> float:
    if not hasattr(os, "sysconf"):  # Windows, which grants no more than it has
        return math.inf
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
