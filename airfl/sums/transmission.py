"""The main road: one sum over the air, from the clients' values to the receiver's estimate.

values → weight, normalize → modulate → power control → fading → Σ + noise → detect → scale back
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from numpy.random import SeedSequence
from numpy.typing import NDArray
from torch import Tensor

from airfl.channel.context import History, RoundContext
from airfl.channel.effective import EffectiveChannel
from airfl.channel.impairments import impairments_of
from airfl.channel.policies import Policy
from airfl.channel.streams import FadingStreams
from airfl.link.equivalent import EquivalentModel
from airfl.link.frame_channel import FrameChannel
from airfl.link.framing import Frame, FrameBuffer
from airfl.link.ledger import Ledger
from airfl.link.resource_grid import ResourceGrid
from airfl.link.statistics import ChannelStatistics, InversionErrors
from airfl.link.symbol_level import SymbolLevelModel
from airfl.scaling.values import ClientValues
from airfl.sums.access import MultipleAccess, access_for
from airfl.sums.accounting import result_of
from airfl.sums.cheating import Attack
from airfl.sums.compensation import Compensation, compensation_for
from airfl.sums.copies import combine, place_copies
from airfl.sums.radio import Radio
from airfl.sums.result import Result
from airfl.sums.seeds import SumSeeds, generator_from
from airfl.sums.transceiver import Transceiver


@dataclass(frozen=True)
class PreparedSum:
    """A sum whose values are scaled, and whose channel is drawn and controlled."""

    transceiver: Transceiver
    largest_weight: float  # by which the transmitters have divided their weights
    grid: ResourceGrid
    placement: NDArray[np.int_]  # the fading block that each block of each copy meets
    effective: EffectiveChannel
    inversion_errors: Callable[[], InversionErrors]  # the statistics that a scheme may know
    policy: Policy
    access: MultipleAccess
    compensation: Compensation
    noise_generator: torch.Generator


class Transmission:
    """The sums that one set of clients sends in a round, on one account.

    Parameters
    ----------
    updates, reports
        What a policy may ask about. They have a row for each client.
    weights : (clients,)
        A client of weight 0 takes no part.
    clients : optional
        Their ids, by default 0, 1, …
    history : History, optional
        What the radio remembers of earlier rounds. It is changed in place.
    number : int
        Of the round.
    attack : Attack, optional
    privacy_left : float
        The privacy loss μ² that a budget still allows.
    is_trial : bool
        Whether the sums only serve to learn the channel's statistics.

    Attributes
    ----------
    senders : list of int
        The rows that take part. `weights`, `context` and `ledger` are for these alone.
    privacy_loss : float
        μ² of the sums so far, where the channel's noise is what protects.
    """

    def __init__(
        self,
        radio: Radio,
        updates: ClientValues,
        weights: Tensor,
        seed: SeedSequence,
        clients: Sequence[Hashable] | None = None,
        history: History | None = None,
        number: int = 1,
        reports: Sequence[Mapping[str, Any]] | None = None,
        attack: Attack | None = None,
        privacy_left: float = math.inf,
        is_trial: bool = False,
    ) -> None:
        channel = radio.channel
        if clients is None:
            if channel.places not in (None, len(weights)):
                name = channel.placed_by
                raise ValueError(f"{name} must have size {len(weights)} (got {channel.places})")
            clients = range(len(weights))
        self.radio = radio
        self._seed = seed
        self._rows = len(weights)
        self.senders: list[int] = torch.nonzero(weights)[:, 0].tolist()
        self.weights = weights[self.senders]
        self._attack = (attack or Attack()).of_rows(self.senders)
        self.ledger = Ledger(len(self.senders))
        self.privacy_loss = 0.0

        ids = tuple(clients[row] for row in self.senders)
        self.context = RoundContext(
            clients=ids,
            path_indices=() if radio.is_ideal else channel.path_indices(ids),
            weights=(self.weights / weights.max()).numpy(),
            round=number,
            history=history or History(),
            norms=cache(lambda: updates.norms().numpy()[self.senders]),
            reports=[reports[row] for row in self.senders] if reports else None,
            privacy_left=privacy_left,
            is_trial=is_trial,
        )
        self.context.history.begin(number)

    def sum(self, values: ClientValues, residual: Tensor | None = None) -> Tensor:
        """Return the estimate of Σ_k w_k·x_k, (size,). `values` are everyone's, or the senders'.

        `residual`, (senders, size), is for error feedback. It is filled with what each client knows
        that it did not send.
        """
        if self.is_exact(values):
            if residual is not None:
                residual.zero_()
            return self._of_senders(values).weighted_sum(self.weights)
        return self.send(self.prepare(values, residual))

    def prepare(self, values: ClientValues, residual: Tensor | None = None) -> PreparedSum:
        """The first half of a sum: all that happens before a symbol is sent."""
        radio = self.radio
        ledger = self.ledger
        values = self._of_senders(values)
        context = self.context_of_sum(values.size)
        seeds = self.next_seeds()
        statistics = ChannelStatistics(radio.channel, context.trial())
        access = access_for(radio.scheme, radio.channel, context, ledger)
        compensation = compensation_for(radio.channel, values, residual)

        # 1. The transmitters weight their values, and bring them to a common scale.
        transceiver_for = partial(Transceiver.of, radio, values, seeds, self._attack)
        weights, policy = compensation.plan(self.weights, statistics, access, transceiver_for)
        transceiver = transceiver_for(weights)
        signal = transceiver.signal
        ledger.side_bits += signal.side_bits

        # 2. The channel fades, and the policy picks p and η from the estimates ĥ. In each block,
        #    client k then arrives with the gain √(p·g/η)·e^(jφ)·mᴴh.
        grid = access.resource_grid(signal.length)
        streams = self.fading_streams(seeds, context)
        placement = place_copies(radio.channel, grid, signal.length, radio.scheme.separate_copies)
        fading = access.draw_fading(grid, int(placement.max()) + 1, policy, streams)
        effective = access.effective_channel(fading, policy, transceiver, streams)
        inversion_errors = statistics.lazy_errors(effective, grid.slots)
        if access.superposes:
            effective = self._backed_off_for_privacy(effective, transceiver, policy, context)
            effective = self._attack.on_channel(effective)
        ledger.book_channel(effective, placement, grid.block_lengths(signal.length))
        return PreparedSum(
            transceiver=transceiver,
            largest_weight=float(weights.max()),
            grid=grid,
            placement=placement,
            effective=effective,
            inversion_errors=inversion_errors,
            policy=policy,
            access=access,
            compensation=compensation,
            noise_generator=generator_from(seeds.noise, values.device),
        )

    def send(self, prepared: PreparedSum) -> Tensor:
        """The second half of a sum: send the symbols, and return the estimate, (size,)."""
        transceiver = prepared.transceiver
        compensation = prepared.compensation
        signal = transceiver.signal
        grid = prepared.grid
        placement = prepared.placement

        # 3. Frame by frame, the scheme modulates, the channel gives r = Σ gain·symbol + z, and the
        #    scheme's receiver detects. Then the silent clients are made up for.
        estimates = FrameBuffer((), len(placement), signal.length, grid, transceiver.like)
        uses_before = self.ledger.channel_uses
        for frame in transceiver.frames(prepared.effective, grid, placement):
            model = self.model_of(frame, prepared)
            received = transceiver.transmit(frame, model)
            estimates.place(frame, compensation.correct(received, frame, model, transceiver))
            model.quantization_residual = None  # it may hold the link, and so the whole frame
            del frame  # so that the next one can have its memory
        prepared.access.book_pilots(self.ledger.channel_uses - uses_before, grid, prepared.policy)
        compensation.finish(transceiver)
        self.context.history.sums += 1

        # 4. The receiver combines the copies, if there are several, and undoes the scale.
        estimate = estimates.values[0]
        if len(placement) > 1:
            variances = compensation.error_variances(
                prepared.effective, transceiver, prepared.inversion_errors
            )
            estimate = combine(estimates.values, variances.take(placement, mode="wrap"), grid.span)
        return signal.restore(estimate).mul_(prepared.largest_weight)

    def model_of(self, frame: Frame, prepared: PreparedSum) -> SymbolLevelModel:
        """Return the signal model for one frame. It builds symbols only where they are needed."""
        channel = self.radio.channel
        nonlinearities = [each for each in impairments_of(channel) if not each.is_linear]
        needs_symbols = self.radio.literal or nonlinearities or channel.noise
        model_class = SymbolLevelModel if needs_symbols else EquivalentModel
        like = prepared.transceiver.like
        return model_class(
            channel=FrameChannel.under(frame, prepared.effective, prepared.grid, like),
            ledger=self.ledger,
            noise_generator=prepared.noise_generator,
            inversion_errors=prepared.inversion_errors,
            nonlinearities=nonlinearities,
            noise_law=channel.noise,
        )

    def result(self, value: Tensor) -> Result:
        """Return `value` with the cost of all sums so far, and enter that in the history."""
        channel = self.radio.channel
        access = access_for(self.radio.scheme, channel, self.context, self.ledger)
        access.book_side_information(FadingStreams(self._seed))
        return result_of(value, self.ledger, channel, self.context, self.senders, self._rows)

    def is_exact(self, values: ClientValues) -> bool:
        """Return whether a sum needs no radio: the scheme is ideal, or nothing is to be sent."""
        return self.radio.is_ideal or not self.senders or not values.size

    def next_seeds(self) -> SumSeeds:
        """Return the seeds of the next sum."""
        return SumSeeds.of(self._seed)

    def fading_streams(self, seeds: SumSeeds, context: RoundContext) -> FadingStreams:
        """Return the random numbers of a sum's channel."""
        return FadingStreams.of_sum(seeds.fading, self.radio.channel, context)

    def context_of_sum(self, size: int) -> RoundContext:
        """Return the context of the next sum, which has `size` values."""
        scheme = self.radio.scheme
        return replace(
            self.context,
            values=size,
            slots=scheme.slots * scheme.separate_copies,
            privacy_left=max(self.context.privacy_left - self.privacy_loss, 0.0),
        )

    def _of_senders(self, values: ClientValues) -> ClientValues:
        if values.clients == len(self.senders):
            return values
        return values.only(self.senders)

    def _backed_off_for_privacy(
        self,
        effective: EffectiveChannel,
        transceiver: Transceiver,
        policy: object,
        context: RoundContext,
    ) -> EffectiveChannel:
        privacy = self.radio.privacy
        if privacy is None:
            return effective
        privacy.check_policy(policy, context.asked)
        weights = transceiver.weights.numpy()
        energy = transceiver.signal.length * context.slots
        effective, loss = privacy.backed_off(effective, weights, energy, context.privacy_left)
        self.privacy_loss += loss
        return effective
