"""`Link`: a scheme says what it sends, and the link adds the noise and books the cost."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from airfl import phy
from airfl.channel.settings import capacity
from airfl.link import quick
from airfl.link.ledger import Ledger
from airfl.link.mixed import Mix
from airfl.link.stretch import Stretch
from airfl.phy.detection import SliceReceiver
from airfl.phy.fast import Sliced, energies, slice_sum
from airfl.phy.modulation import spacing
from airfl.theory.distortion import Distortion


@dataclass
class Medium:
    """What lies behind a link, which no scheme reads."""

    ledger: Ledger
    noise: torch.Generator
    literal: bool
    stretch: Stretch | None = None  # None on the plain channel
    turn_rates: np.ndarray | None = None  # each client's own bits a symbol, for TDMA
    turn_power: float = 1.0
    distortion: Callable[[], Distortion] = Distortion
    remembers: bool = False  # whether clients keep what they leave out
    left_out: Tensor | None = None


@dataclass(frozen=True)
class Link:
    """What a scheme may know about the channel for one frame of values, and its ways of sending.

    Attributes
    ----------
    clients : int
        How many clients speak. Sending mutes the others, whose rows a scheme need not know.
    snr_db : float
        The received SNR. Where it moves from block to block, it is rounded down to a whole dB.
    gaussian : bool
        True under `Whiten`: values are near normal, with an RMS of at most 1. False under a range
        scaling: the range is −1 to 1.
    rms : float
        The RMS at which analog symbols reach unit power.
    generator : torch.Generator
        For any randomness of the scheme's own.
    """

    clients: int
    snr_db: float
    gaussian: bool
    rms: float
    generator: torch.Generator
    # The rest serves airfl's own schemes, and is not public. All of it is side information.
    unit: float
    dtype: torch.dtype  # of the values
    shares: Tensor  # each client's weight, the largest being 1
    levels: tuple[float, ...]  # each client's RMS under `Whiten`
    weight: float | Tensor  # total weight of those who speak, for each value
    _medium: Medium = field(repr=False)
    mix: Mix | None = field(default=None, repr=False)  # only a pointwise scheme meets one

    @property
    def distortion(self) -> Distortion:
        """The statistics of imperfect inversion, for this many speakers."""
        return self._medium.distortion().times(self.clients)

    @property
    def span(self) -> int | None:
        """Values in a fading block; None on the plain channel."""
        return self._medium.stretch.span if self._medium.stretch else None

    @property
    def speakers_change(self) -> bool:
        """Whether different clients are silent in different blocks of this frame."""
        stretch = self._medium.stretch
        return bool(stretch and (stretch.speaking != stretch.speaking[:, :1]).any())

    @property
    def own_rates(self) -> bool:
        """Whether clients that take turns are free of a common level."""
        return self._medium.turn_rates is not None

    def send(self, symbols: Tensor) -> Tensor:
        """Superpose complex (clients, slots, pairs), and return the noisy sum, (slots, pairs).

        Pair n must carry values 2n and 2n + 1, as `airfl.phy.pack` lays them out.
        """
        clients = len(self.shares)
        if symbols.ndim != 3 or len(symbols) != clients or not symbols.is_complex():
            raise ValueError(
                f"symbols must be complex, with shape ({clients}, slots, pairs) "
                f"(got {symbols.dtype}, {tuple(symbols.shape)})"
            )
        if self._medium.stretch and symbols.shape[2] != (
            pairs := (self._medium.stretch.values + 1) // 2
        ):
            raise ValueError(
                f"under fading, symbols must have {pairs} pairs, one for every two values "
                f"(got {symbols.shape[2]})"
            )
        return self._superposed(symbols, 0, self._book_symbols(symbols), self._medium.stretch)

    def send_side_information(self, bits: int) -> None:
        """Count `bits` from each client that travel reliably, outside the superposition."""
        self._medium.ledger.side_bits += bits * len(self.shares)

    def send_analog(self, values: Tensor, slots: int, amplitude: float) -> Tensor:
        """Return the estimated sum of (clients, n), sent `slots` times as amplitude·values."""
        stretch, count = self._medium.stretch, values.shape[1]
        if self._medium.literal:
            symbols = phy.pack(values * amplitude)[:, None]
            total = torch.cat([self._send_slot(symbols, slot) for slot in range(slots)])
            return phy.unpack(total.mean(dim=0), count) / amplitude
        power = self._book(slots, count, energies(values, self.span) * slots * amplitude**2)
        # The mean of L repetitions carries one Gaussian noise of 1/L the variance.
        scale = 1 / (math.sqrt(2 * slots) * amplitude)
        total = stretch.arriving(values, range(slots)) if stretch else values.sum(dim=0)
        return self._noisy(total, scale, self._deviation(power, total.dtype))

    def send_slices(
        self, sliced: Sliced, powers: Sequence[float], slot: int, dtype: torch.dtype
    ) -> Iterator[Tensor]:
        """Send slices as QAM from `slot` up, and yield each one's noisy sums in steps, (n,)."""
        stretch, count = self._medium.stretch, sliced.indices.shape[1]
        speakers = self._speakers(dtype)
        if self._medium.literal:
            for index, (width, power) in enumerate(zip(sliced.slices, powers, strict=True)):
                symbols = phy.modulate(sliced.slice(index)[:, None], [width], [power], dtype=dtype)
                received = self._send_slot(symbols, slot + index)
                sums = phy.demodulate(received, [width], self.clients, [power], values=count)[0]
                yield sums.add_(speakers - self.clients, alpha=((1 << width) - 1) / 2)
            return
        spent = self._book(len(powers), count, sliced.spent(powers, self.span))
        if stretch is None or stretch.is_perfect:
            rows = self._muted(sliced.indices)
        else:  # room for one slice at a time
            rows = torch.empty_like(sliced.indices, dtype=dtype)
        deviations = {
            power: self._deviation(spent * power * len(powers) / sum(powers), dtype)
            for power in set(powers)
        }
        for index, ((shift, width), power) in enumerate(zip(sliced.places, powers, strict=True)):
            if stretch is None or stretch.is_perfect:
                sums = slice_sum(rows, shift, width).to(dtype)
            else:
                centre = ((1 << width) - 1) / 2
                sums = stretch.arriving(rows.copy_(sliced.slice(index)), [slot + index], centre)
                sums.add_(speakers, alpha=centre)
            yield self._noisy(sums, 1 / (spacing(width) * math.sqrt(2 * power)), deviations[power])

    def detect_slices(
        self,
        sliced: Sliced,
        powers: Sequence[float],
        slot: int,
        dtype: torch.dtype,
        receivers: Sequence[SliceReceiver],
    ) -> Tensor:
        """Send slices, and return the sum of the indices that `receivers` decide on, (n,)."""
        stretch = self._medium.stretch
        if self._medium.literal or not (stretch is None or stretch.is_perfect):
            total = torch.zeros_like(sliced.indices[0], dtype=dtype)
            samples = self.send_slices(sliced, powers, slot, dtype)
            for own, receiver, (shift, _) in zip(samples, receivers, sliced.places, strict=True):
                total.add_(receiver.facing(own, 0).decide(own), alpha=1 << shift)
            return total
        spent = sliced.spent(powers, self.span)
        self._book(len(powers), sliced.indices.shape[1], spent)
        indices, calm = self._muted(sliced.indices), None
        if stretch and (stretch.snr_db != self.snr_db).any():
            calm = stretch.by_value(10 ** ((self.snr_db - stretch.snr_db) / 20), dtype)
        receivers = [
            receiver.facing(slice_sum(indices[:, :4096], *place), receiver.sigma)
            if receiver.wary
            else receiver
            for receiver, place in zip(receivers, sliced.places, strict=True)
        ]
        return quick.received_total(indices, receivers, dtype, self._medium.noise, calm)

    def detect_mixed(self, sliced: Sliced, detector: str, dtype: torch.dtype) -> Tensor:
        """Do as `detect_slices` at unit power, with each block of the `mix` by its own rule.

        The sum is of `clients` indices: where fewer speak, the rest count as the middle one.
        """
        medium, powers = self._medium, [1.0] * len(sliced.slices)
        stretch, mix = medium.stretch, self.mix
        assert stretch and mix
        if stretch.is_perfect and not medium.literal and sliced.indices.is_cpu:
            self._book(len(powers), stretch.values, sliced.spent(powers, self.span))
            total = mix.received_total(sliced, detector, stretch, dtype, medium.noise)
        else:
            samples = self.send_slices(sliced, powers, 0, dtype)
            total = mix.decided_total(samples, sliced, detector, stretch, dtype)
        middle = (2 ** sum(sliced.slices) - 1) / 2
        return total.add_(self.clients - self._speakers(dtype), alpha=middle)

    def by_block(self, rule: Callable[[int, float], float], dtype: torch.dtype) -> Tensor | float:
        """Return `rule(clients, snr_db)`: for each value, (n,), where there is a `mix`."""
        if self.mix and self._medium.stretch:
            return self._medium.stretch.by_value(self.mix.each(rule), dtype)
        return rule(self.clients, self.snr_db)

    def send_energies(self, symbols: Tensor) -> Tensor:
        """Send complex (clients, slots, pairs), and return |sum|², averaged over the antennas."""
        stretch, power = self._medium.stretch, self._book_symbols(symbols)
        antennas: Sequence[Stretch | None] = stretch.antennas() if stretch else [None]
        received = torch.stack([self._superposed(symbols, 0, power, own) for own in antennas])
        return (received.real.square() + received.imag.square()).mean(dim=0)

    def take_turns(self, payload: Tensor, bits: int) -> Tensor:
        """Deliver (clients, n), `bits` a value, by TDMA at capacity; return their exact sum."""
        medium, ledger, count = self._medium, self._medium.ledger, payload.shape[1]
        if stretch := medium.stretch:
            each = stretch.sizes * bits / np.log2(1 + 10 ** (stretch.snr_db / 10))
            offered, turns, spent = each.sum(), stretch.speaking @ each, stretch.cost @ each
        else:
            rates = (
                np.full(len(payload), capacity(self.snr_db))
                if medium.turn_rates is None
                else medium.turn_rates
            )
            offered = turns = count * bits / rates
            spent = turns * medium.turn_power
        ledger.channel_uses += float(turns.sum())
        ledger.turns += offered
        ledger.energy += turns
        ledger.transmit_energy += spent
        return self._muted(payload).sum(dim=0)

    def stay_silent(self, uses: float) -> None:
        """Account for `uses` symbols in which nobody speaks."""
        self._medium.ledger.channel_uses += uses
        self._medium.ledger.turns += uses

    def record_plan(self, plan: Hashable, values: Tensor) -> None:
        """Note that `plan` carried `values`."""
        lost = self._medium.stretch.lost if self._medium.stretch else 0
        self._medium.ledger.plans[plan] += values.shape[1] - lost

    def record_failures(self, blocks: int) -> None:
        """Count code blocks that did not decode."""
        self._medium.ledger.failed_blocks += blocks

    def record_left_out(self, remainder: Callable[[], Tensor]) -> None:
        """Tell clients with a memory what their own quantizer left out, (clients, n)."""
        if self._medium.remembers:
            self._medium.left_out = remainder()

    def _speakers(self, dtype: torch.dtype) -> Tensor | int:
        stretch = self._medium.stretch
        if stretch and self.mix and self.mix.speakers.min() < self.clients:
            return stretch.by_value(self.mix.speakers.astype(float), dtype)
        return self.clients

    def _muted(self, rows: Tensor) -> Tensor:
        return self._medium.stretch.muted(rows) if self._medium.stretch else rows

    def _book(self, slots: int, values: int, energy: np.ndarray) -> np.ndarray:
        """Book the energy of each block, (clients, blocks); return each client's mean power."""
        ledger, stretch, uses = (
            self._medium.ledger,
            self._medium.stretch,
            slots * ((values + 1) // 2),
        )
        self.stay_silent(uses)
        total = energy.sum(axis=1)
        ledger.energy += np.einsum("kb,kb->k", energy, stretch.speaking) if stretch else total
        ledger.transmit_energy += np.einsum("kb,kb->k", energy, stretch.cost) if stretch else total
        return np.asarray(total / max(uses, 1))

    def _book_symbols(self, symbols: Tensor) -> np.ndarray:
        sizes = torch.view_as_real(symbols.resolve_conj()).square().sum(dim=1).sqrt_().flatten(1)
        return self._book(symbols.shape[1], sizes.shape[1], energies(sizes, self.span))

    def _send_slot(self, symbols: Tensor, slot: int) -> Tensor:
        return self._superposed(symbols, slot, self._book_symbols(symbols), self._medium.stretch)

    def _superposed(
        self, symbols: Tensor, slot: int, power: np.ndarray, stretch: Stretch | None
    ) -> Tensor:
        """The literal path: r = Σ gain·symbol + z, from `slot` up."""
        if stretch is None:
            return phy.superpose(symbols, self.snr_db, self._medium.noise)
        _, slots, pairs = symbols.shape
        gains = torch.stack([stretch.gains([slot + own])[:, :pairs] for own in range(slots)], dim=1)
        with np.errstate(divide="ignore"):
            snr_db = stretch.by_value(-10 * np.log10(stretch.noise(power)), symbols.real.dtype)[::2]
        return phy.superpose(symbols * gains, snr_db, self._medium.noise)

    def _deviation(self, power: np.ndarray, dtype: torch.dtype) -> Tensor | float:
        """Return the deviation of the complex noise on each value, with clients at `power`."""
        if stretch := self._medium.stretch:
            return stretch.by_value(np.sqrt(stretch.noise(power)), dtype)
        return 10 ** (-self.snr_db / 20)

    def _noisy(self, total: Tensor, scale: float, deviation: Tensor | float) -> Tensor:
        """Add noise of `scale` times `deviation`, in place."""
        noise = torch.empty_like(total).normal_(generator=self._medium.noise)
        if isinstance(deviation, Tensor):
            return total.addcmul_(noise, deviation, value=scale)
        return total.add_(noise, alpha=scale * deviation)
