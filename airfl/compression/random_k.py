"""Random sparsification on a seed that all clients share."""

import math
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from airfl import _checks
from airfl.compression.base import Compression, Round


@dataclass(frozen=True)
class RandomK(Compression):
    """Send the share `keep` of the values, the same ones from all clients, so no index travels.

    One value is drawn from each stretch of about 1/keep. The receiver multiplies it by the
    stretch's length, which is unbiased. With `error_feedback` it does not, and the rest waits.
    """

    keep: float = 0.1
    _: KW_ONLY
    error_feedback: bool = False

    def __post_init__(self) -> None:
        _checks.switch("error_feedback", self.error_feedback)
        _checks.store(self, keep=_checks.positive("keep", self.keep, 1))

    def transmit(self, updates: Tensor, uplink: Round) -> Tensor:
        size = updates.shape[1]
        count = max(1, math.floor(self.keep * size + 1e-9))
        count -= count % 2 if count < size and count > 1 else 0  # an odd value wastes half a symbol
        edges = torch.arange(count + 1, device="cpu") * size // count
        draws = torch.randint(2**62, (count,), generator=uplink.generator, device="cpu")
        chosen = (edges[:-1] + draws % edges.diff()).to(updates.device)
        total, sent = uplink.sum(updates.index_select(1, chosen))
        if self.error_feedback:
            updates.index_add_(1, chosen, sent, alpha=-1)
        else:
            total *= edges.diff().to(total)
        return updates.new_zeros(size).index_copy_(0, chosen, total)
