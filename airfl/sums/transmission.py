"""One round's sums over the air: scale the values, send each frame by the scheme, scale back."""

import math
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from airfl.channel import Channel, Policy
from airfl.channel.blocks import Blocks, draw_blocks, own_snrs_db, truncation
from airfl.channel.settings import capacity
from airfl.link.distortion import distortion_of
from airfl.link.layout import Layout
from airfl.link.ledger import Ledger
from airfl.link.literal import LiteralPath
from airfl.link.quick import QuickPath
from airfl.scaling import Scaling, Whiten
from airfl.scaling.values import ClientValues
from airfl.schemes import Ideal, Scheme
from airfl.sums.result import Result
from airfl.sums.sender import Sender
from airfl.theory.distortion import Distortion

_LEAST_CHANCE = 1e-4


@dataclass(frozen=True)
class Radio:
    """The settings that all of a run's sums share."""

    scheme: Scheme
    channel: Channel
    scaling: Scaling
    literal: bool

    @classmethod
    def checked(cls, scheme: Any, channel: Any, scaling: Any, literal: bool = False) -> "Radio":
        """Refuse a scheme, channel or scaling of the wrong type. The scaling may be None."""
        scaling = Whiten() if scaling is None else scaling
        for name, value, kind, example in (
            ("scheme", scheme, Scheme, "airfl.Digital()"),
            ("channel", channel, Channel, "airfl.Channel(snr_db=10)"),
            ("scaling", scaling, Scaling, "airfl.Whiten()"),
        ):
            if not isinstance(value, kind):
                raise TypeError(f"{name} must be a {name}, such as {example} (got {value!r})")
        return cls(scheme, channel, scaling, literal)


class Transmission:
    """Sums by one set of clients, on one account. A client of weight 0 takes no part.

    `clients` are ids, by default 0, 1, … `first_block` is where a channel's given gains go on.
    """

    def __init__(
        self,
        radio: Radio,
        weights: Tensor,
        seed: np.random.SeedSequence,
        clients: Sequence[Hashable] | None = None,
        first_block: int = 0,
    ) -> None:
        channel = radio.channel
        if clients is None and channel.places not in (None, len(weights)):
            name = channel.placed_by
            raise ValueError(f"{name} must have size {len(weights)} (got {channel.places})")
        self._radio, self._seed, self._first_block = radio, seed, first_block
        self._everyone = len(weights)
        self.senders: list[int] = torch.nonzero(weights)[:, 0].tolist()
        self.weights = weights[self.senders]
        self._seats = channel.seats(
            self.senders if clients is None else [clients[k] for k in self.senders]
        )
        self.ledger = Ledger(len(self.senders))

    def sum(self, values: ClientValues, left_out: Tensor | None = None) -> Tensor:
        """Return the estimate of the weighted sum, (size,), of everyone's or the senders' values.

        `left_out`, (senders, size), is for clients with a memory. It is set to what each knows that
        it did not send, and those who speak then do not stand in for the silent.
        """
        scheme, channel, scaling, literal = vars(self._radio).values()
        if values.clients != len(self.senders):
            values = values.only(self.senders)
        if isinstance(scheme, Ideal) or not self.senders or not values.size:
            if left_out is not None:
                left_out.zero_()
            return values.weighted_sum(self.weights)

        # Separate streams give every scheme the same rotation and fades for one seed.
        rotation_seed, fading_seed, noise_seed, scheme_seed = self._seed.spawn(4)
        weights, stand_in = self.weights, left_out is None
        if channel.unbiased and stand_in and scheme.channel_access != "turns":
            weights, stand_in = weights / self._chances(), False
        largest = float(weights.max())
        shares = weights / largest
        scaling = scheme.own_scaling or scaling
        signal = scaling.signal(values, shares, generator_from(rotation_seed, "cpu"))
        like = torch.empty(0, dtype=values.dtype, device=values.device)
        sender = Sender(scheme, signal, shares, generator_from(scheme_seed, values.device), like)
        self.ledger.side_bits += signal.side_bits
        self.ledger.values += signal.length

        turns = scheme.channel_access == "turns"
        layout = Layout.of(channel, 1 if turns and channel.ofdm else scheme.slots, signal.length)
        blocks = self._blocks(layout, signal.length, shares, np.random.default_rng(fading_seed))
        distortion: Any = partial(distortion_of, channel, self._seats, layout.slots, shares.numpy())
        path = partial(
            LiteralPath if literal else QuickPath,
            ledger=self.ledger,
            noise=generator_from(noise_seed, values.device),
            distortion=Distortion if blocks.is_perfect else cache(distortion),
        )
        uses = self.ledger.channel_uses
        estimate, unsent = sender.send(blocks, layout, path, left_out is not None, stand_in)
        self._book_pilots(self.ledger.channel_uses - uses, layout)
        if left_out is not None:
            for row, own, share in zip(left_out, unsent, shares.tolist(), strict=True):
                torch.div(signal.restore(own), share, out=row)
        return signal.restore(estimate).mul_(largest)

    def result(self, value: Tensor) -> Result:
        """Return `value` with the account of all sums so far."""
        ledger, channel = self.ledger, self._radio.channel

        def by_client(numbers: np.ndarray) -> Tensor:
            padded = np.zeros(self._everyone)
            padded[self.senders] = numbers
            return torch.from_numpy(padded)

        turns, uses = ledger.turns.clip(min=1e-300), math.ceil(round(ledger.channel_uses, 6))
        snr_db = (
            float(np.median(np.concatenate(ledger.snrs_db))) if ledger.snrs_db else channel.snr_db
        )
        side_s, side_energy = channel.side_cost(ledger.side_bits * len(turns), snr_db)
        energy = by_client(ledger.transmit_energy / channel.rate + side_energy / max(len(turns), 1))
        spent = (ledger.transmit_energy / turns).max(initial=0)
        over_limit = channel.power_control != "full" and bool(spent > channel.power_limit * 1.0001)
        if over_limit and isinstance(channel.power_control, Policy):
            name = type(channel.power_control).__name__
            message = f"under {name}, a client's mean transmit power is over the power limit"
            warnings.warn(f"{message} of {channel.power_limit:g}", RuntimeWarning, stacklevel=3)
        return Result(
            value=value,
            channel_uses=uses,
            power=by_client(ledger.energy / turns),
            transmit_power=by_client(ledger.transmit_energy / turns),
            side_bits=ledger.side_bits * len(turns),
            airtime_s=(uses + ledger.pilot_uses) / channel.rate,
            side_airtime_s=side_s,
            snr_db=snr_db,
            silent_share=by_client(ledger.silent_values / max(ledger.values, 1)),
            lost_values=min(ledger.lost_values, len(value)),
            plans=dict(ledger.plans.most_common()),
            energy=energy,
            joules=energy * channel.watts if channel.watts else None,
            over_limit=over_limit,
            failed_blocks=ledger.failed_blocks,
        )

    def _chances(self) -> Tensor:
        chances = truncation(self._radio.channel, self._seats)[1]
        if chances.min() < _LEAST_CHANCE:
            raise ValueError(
                f"client {self.senders[chances.argmin()]} speaks with a chance of "
                f"{chances.min():.1g}, under the limit of {_LEAST_CHANCE:g} for unbiased=True: "
                "set a lower threshold"
            )
        return torch.from_numpy(chances)

    def _blocks(
        self, layout: Layout, length: int, shares: Tensor, rng: np.random.Generator
    ) -> Blocks:
        channel, ledger, access = (
            self._radio.channel,
            self.ledger,
            self._radio.scheme.channel_access,
        )
        first = self._first_block + ledger.blocks
        which = range(first, first + math.ceil(length / layout.span))
        ledger.blocks += len(which)
        if access == "turns" and channel.power_control != "full":
            snrs_db = own_snrs_db(channel, self._seats, which, layout.symbols, rng)
            ledger.turn_rates = np.log2(1 + 10 ** (snrs_db / 10)).mean(axis=1)
            ledger.turn_powers = np.full(len(shares), channel.power_limit)
            ledger.snrs_db.append(snrs_db.ravel())
            return replace(Blocks.plain(len(shares), channel.snr_db), inverts=False)
        blocks = Blocks.plain(len(shares), channel.snr_db)
        if not channel.is_plain:
            blocks = draw_blocks(channel, self._seats, shares.numpy(), which, layout.symbols, rng)
        if blocks.antennas and access == "energies":  # it needs no combiner
            blocks = replace(blocks.antennas[0], antennas=blocks.antennas)
        ledger.snrs_db.append(blocks.snr_db)
        if access == "turns":
            ledger.turn_rates = np.full(len(shares), capacity(channel.snr_db))
            ledger.turn_powers = blocks.cost.mean(axis=1)
            return Blocks.plain(len(shares), channel.snr_db)
        return blocks

    def _book_pilots(self, uses: float, layout: Layout) -> None:
        """A grid is held in whole stretches from one pilot to the next."""
        channel = self._radio.channel
        if ofdm := channel.ofdm:
            knows = channel.power_control != "none" or self._radio.scheme.channel_access == "turns"
            blind = (
                channel.antennas > 1 or channel.combiner
            ) and self._radio.scheme.channel_access != "energies"
            symbols = layout.symbols + ofdm.pilot_symbols * bool(knows or blind)
            periods = math.ceil(round(uses / (ofdm.subcarriers * layout.symbols), 9))
            self.ledger.pilot_uses += periods * symbols * ofdm.subcarriers - math.ceil(
                round(uses, 6)
            )


def generator_from(seed: np.random.SeedSequence, device: torch.device | str) -> torch.Generator:
    """Return a torch generator that follows from `seed`."""
    return torch.Generator(device).manual_seed(int(seed.generate_state(1, np.uint64)[0]))
