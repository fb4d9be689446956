"""`Compression`, the one class to extend, and the round as it sees it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Protocol

import torch
from torch import Tensor

from airfl.link.ledger import Ledger
from airfl.scaling.values import ClientValues

Shapes = Mapping[str, tuple[int, ...]]


class Sums(Protocol):
    """What carries a round's sums."""

    senders: list[int]
    ledger: Ledger

    def sum(self, values: ClientValues, left_out: Tensor | None = None) -> Tensor: ...


class Round:
    """One round's uplink.

    Attributes
    ----------
    shapes : mapping
        The arrays that lie end to end in an update, by name.
    generator : torch.Generator
        On the CPU. Clients and server share it, and it is new in each round.
    shared : dict of tensors
        What all parties keep from round to round. It is saved with the `Aggregator`.
    """

    def __init__(
        self,
        transmission: Sums,
        shapes: Shapes,
        generator: torch.Generator,
        shared: dict[str, Tensor],
        remembers: bool,
    ) -> None:
        self._transmission, self._remembers = transmission, remembers
        self.shapes, self.generator, self.shared = shapes, generator, shared

    def sum(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Send (clients, m) over the air. Return the weighted sum's estimate, (m,), and `sent`.

        `sent`, (clients, m), is what each client knows that it sent: its values, less what its
        quantizer left out and what a fade silenced. Without error feedback it is `values`.
        """
        clients = len(self._transmission.senders)
        if values.ndim != 2 or len(values) != clients or not values.is_floating_point():
            raise ValueError(
                f"a compression must send floats of shape ({clients}, m) "
                f"(got {values.dtype}, {tuple(values.shape)})"
            )
        rows = ClientValues.of(values)
        if rows.size and not rows.bounds.isfinite().all():
            raise OverflowError("the compressed values are not finite")
        left_out = torch.empty_like(values) if self._remembers else None
        total = self._transmission.sum(rows, left_out).to(values.dtype)
        return total, values if left_out is None else left_out.neg_().add_(values)

    def send_side_information(self, bits: int) -> None:
        """Count `bits` from each client that travel reliably, outside the superposition."""
        self._transmission.ledger.side_bits += bits

    def arrays(self, flat: Tensor) -> dict[str, Tensor]:
        """Return views of (..., n) as (..., *shape), by name."""
        pieces = flat.split([math.prod(shape) for shape in self.shapes.values()], dim=-1)
        named = zip(self.shapes.items(), pieces, strict=True)
        return {name: piece.view(*flat.shape[:-1], *shape) for (name, shape), piece in named}


class Compression(ABC):
    """What clients send in place of their updates. Subclass it as a frozen dataclass.

    With `error_feedback`, each client keeps what it has not sent, and adds it to its next update.
    """

    error_feedback: bool = False

    @abstractmethod
    def transmit(self, updates: Tensor, uplink: Round) -> Tensor:
        """Return the estimate, (n,), of the weighted sum of `updates`, (clients, n).

        Send by `uplink.sum`, as often as needed. With error feedback, subtract from `updates` in
        place what each client sent: what stays there is its memory.
        """
