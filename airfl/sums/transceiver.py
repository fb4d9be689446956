"""`Transceiver`: the clients' transmitters and the server's receiver, for one sum."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airfl._rows import is_finite
from airfl.channel.effective import EffectiveChannel
from airfl.link import Link
from airfl.link.framing import Frame, frames_of
from airfl.link.resource_grid import ResourceGrid
from airfl.link.symbol_level import SymbolLevelModel
from airfl.scaling.base import Signal
from airfl.scaling.values import ClientValues
from airfl.schemes import Scheme
from airfl.sums.cheating import Attack
from airfl.sums.radio import Radio
from airfl.sums.seeds import SumSeeds, generator_from


@dataclass(frozen=True)
class Transceiver:
    """A scheme, with the weighted and normalized values that it is to send."""

    scheme: Scheme
    signal: Signal
    weights: Tensor  # (clients,); the largest is 1
    generator: torch.Generator  # for the scheme's own randomness
    like: Tensor  # has the values' dtype and device
    make_signal: Callable[[], Signal]  # gives `signal` again, whose frames can be read only once

    @classmethod
    def of(
        cls, radio: Radio, values: ClientValues, seeds: SumSeeds, attack: Attack, weights: Tensor
    ) -> "Transceiver":
        """Weight `values`, and normalize them by the scheme's own scaling or else the radio's."""
        relative_weights = weights / weights.max()
        scaling = radio.scheme.own_scaling or radio.scaling

        def make_signal() -> Signal:
            rotation = generator_from(seeds.rotation, "cpu")
            normalize = partial(scaling.signal, weights=relative_weights, generator=rotation)
            return attack.signal(normalize, values, relative_weights)

        return cls(
            scheme=radio.scheme,
            signal=make_signal(),
            weights=relative_weights,
            generator=generator_from(seeds.scheme, values.device),
            like=torch.empty(0, dtype=values.dtype, device=values.device),
            make_signal=make_signal,
        )

    def frames(
        self, channel: EffectiveChannel, grid: ResourceGrid, placement: NDArray[np.int_]
    ) -> Iterator[Frame]:
        """Yield the frames of each copy of the signal. `placement` is (copies, blocks)."""
        for copy, fading_blocks in enumerate(placement):
            signal = self.signal if copy == 0 else self.make_signal()
            for frame in frames_of(
                signal, channel, grid, fading_blocks, self.scheme.shortest_frame
            ):
                yield frame._replace(copy=copy)
                del frame  # so that the next one can have its memory

    def transmit(self, frame: Frame, model: SymbolLevelModel) -> Tensor:
        """Send one frame. Return the estimate of the active clients' weighted sum, (n,)."""
        signal, channel = self.signal, model.channel
        if channel.num_active == 0:  # the time passes all the same
            model.ledger.book_shared_uses(self.scheme.channel_uses(channel.length, 0, frame.snr_db))
            return self.like.new_zeros(channel.length)

        link = Link.over(model, signal, self.weights, frame.snr_db, self.generator)
        normalized_sum = self.scheme.transmit(frame.values, link)
        self._check(normalized_sum, model)
        estimate = normalized_sum * signal.unit
        if signal.centre:
            estimate += signal.centre * link.weight
        return estimate

    def _check(self, estimate: object, model: SymbolLevelModel) -> None:
        """Name the mistakes that a user's scheme can make."""
        name = f"{type(self.scheme).__name__}.transmit"
        length = model.channel.length
        if not isinstance(estimate, Tensor) or estimate.shape != (length,):
            got = tuple(estimate.shape) if isinstance(estimate, Tensor) else estimate
            raise ValueError(f"{name} must return a tensor of shape ({length},) (got {got!r})")
        if not is_finite(estimate):
            raise ValueError(f"{name} returned NaN or infinity")
        if model.ledger.scheme_sent_nan:
            raise ValueError(f"{name} sent NaN")
