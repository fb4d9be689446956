"""Error feedback: what each client has yet to send."""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from airfl._rows import empty
from airfl.compression.base import Compression, Round
from airfl.scaling.values import ClientValues

MAX_MEMORY = 2**31  # values in all clients' memories: 8 GiB as float32

Memories = dict[Hashable, dict[str, Tensor]]  # by client, then by array


def compressed(
    compression: Compression,
    values: ClientValues,
    ids: Sequence[Hashable],
    uplink: Round,
    memories: Memories,
) -> tuple[Tensor, Memories]:
    """Send each client's values plus its memory. Return the estimate, and the new memories."""
    remembers, everyone = compression.error_feedback, len({*memories, *ids})
    if remembers and everyone * values.size > MAX_MEMORY:
        raise ValueError(
            f"memories of {values.size:,} values for {everyone:,} clients are over the limit "
            f"of {MAX_MEMORY:,} values: use RandomK without error feedback, or fewer clients"
        )
    updates = empty((len(ids), values.size), values.dtype, values.device)
    for place, (client, row) in enumerate(zip(ids, updates, strict=True)):
        values.copy_row(place, row)
        memory = memories.get(client, {})
        for name, piece in uplink.arrays(row).items() if memory else ():
            if name in memory and memory[name].numel() == piece.numel():
                piece += memory[name].view_as(piece).to(piece)
    total = compression.transmit(updates, uplink)
    if not isinstance(total, Tensor) or total.shape != (values.size,):
        name = type(compression).__name__
        raise ValueError(f"{name}.transmit must return a tensor of shape ({values.size},)")
    if not remembers:
        return total, memories
    memories = dict(memories)
    for client, row in zip(ids, updates, strict=True):
        # A view would keep the rows of others alive after they have been replaced.
        pieces = uplink.arrays(row if len(ids) == everyone else row.clone())
        fresh = {name: piece.flatten() for name, piece in pieces.items()}
        waiting = memories.get(client, {}).items()
        memories[client] = {name: own.clone() for name, own in waiting if name not in fresh} | fresh
    return total, memories


def keep_within_offer(left_out: Tensor, values: ClientValues, weights: Tensor) -> None:
    """Shrink any row of `left_out` that is, weighted, larger than all that was to be sent.

    A very coarse quantizer can leave more than it was given. A scale that follows the values
    would then follow the memories, and both would grow without bound.
    """
    offered = (values.norms() * weights).max()
    excess = left_out.norm(dim=1).cpu() * weights / offered
    for client in torch.nonzero(excess > 1 + 1e-5)[:, 0].tolist():
        left_out[client] /= float(excess[client])
