"""Each client's largest values, through a shared projection: A-DSGD."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from airfl import _checks
from airfl.compression.base import Compression, Round
from airfl.compression.recovery import Projection, recover


@dataclass(frozen=True)
class TopK(Compression):
    """Keep the share `keep` of largest values, and send `ratio`·n random combinations of them.

    Clients keep different entries, so indices cannot be shared; the projection adds up all the
    same. The server recovers the sum by message passing, which is exact without noise if the sum
    is sparse enough. What a client does not keep waits in its memory.
    """

    keep: float = 0.05
    ratio: float = 0.25
    error_feedback: bool = field(default=True, init=False, repr=False)

    def __post_init__(self) -> None:
        keep, ratio = (
            _checks.positive("keep", self.keep, 1),
            _checks.positive("ratio", self.ratio, 1),
        )
        if keep >= ratio and ratio < 1:
            raise ValueError(
                f"keep must be below ratio, or not even one client's values can be recovered "
                f"(got keep={keep:g}, ratio={ratio:g})"
            )
        _checks.store(self, keep=keep, ratio=ratio)

    def transmit(self, updates: Tensor, uplink: Round) -> Tensor:
        projection = Projection(updates[0], self.ratio, uplink.generator)
        count = math.ceil(self.keep * updates.shape[1] - 1e-9)
        largest = [row.abs().topk(count, sorted=False).indices for row in updates]
        measured = torch.stack(
            [
                projection.forward(torch.zeros_like(row).index_copy_(0, own, row[own]))
                for row, own in zip(updates, largest, strict=True)
            ]
        )
        total, sent = uplink.sum(measured)
        # The kept entries return to the memory in the share that went missing. Projecting that
        # part back would be right on average too, but adds energy in every round.
        missing = ((measured - sent) * measured).sum(dim=1) / measured.square().sum(dim=1)
        for row, own, share in zip(updates, largest, missing.nan_to_num().clamp(0, 1), strict=True):
            row[own] *= share
        return recover(total, projection)
