"""Error feedback with no compression of its own."""

from dataclasses import dataclass, field

from torch import Tensor

from airfl.compression.base import Compression, Round


@dataclass(frozen=True)
class ErrorFeedback(Compression):
    """Send every value, and remember what the scheme's quantizer or a fade left out."""

    error_feedback: bool = field(default=True, init=False, repr=False)

    def transmit(self, updates: Tensor, uplink: Round) -> Tensor:
        total, sent = uplink.sum(updates)
        updates -= sent
        return total
