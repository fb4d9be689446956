"""`Scheme`, the one class to extend for a new way of computing over the air."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import ClassVar

from torch import Tensor

from airfl.link import Link
from airfl.scaling import Scaling


class Scheme(ABC):
    """A transmitter and its receiver. Subclass it as a frozen dataclass, and write `transmit`.

    `slots` is the number of symbols spent on a pair of values. It sets how many values fit in a
    fading block.
    """

    slots: int = 1
    # What airfl's own schemes say of themselves.
    _takes_turns: ClassVar[bool] = False
    _adds_energies: ClassVar[bool] = False
    _least_frame: ClassVar[int] = 0

    @abstractmethod
    def transmit(self, values: Tensor, link: Link) -> Tensor:
        """Send real (clients, n) over `link`, and return the estimate of their sum, (n,).

        The values are already weighted and scaled, and must not be changed in place.
        """

    def plan(self, clients: int, snr_db: float, gaussian: bool = False) -> Hashable:
        """Return the settings that this scheme would use on such a link."""
        return self

    def predict(self, clients: int, snr_db: float, gaussian: bool = False) -> float:
        """Return the NMSE that theory expects; see `airfl.theory.nmse`."""
        raise NotImplementedError(f"{type(self).__name__} has no predict method")

    def channel_uses(self, values: int, clients: int, snr_db: float) -> float:
        """Return the complex symbols needed for `values` values a client."""
        return self.slots * ((values + 1) // 2)

    @property
    def _is_pointwise(self) -> bool:
        """Whether one frame may mix blocks of any SNR and speakers."""
        return False

    def _encoder(self, link: Link) -> Callable[[Tensor], Tensor] | None:
        """Return a map of (clients, n) to narrow integers that `transmit` takes in their place."""
        return None

    def _scaling(self, requested: Scaling) -> Scaling:
        return requested
