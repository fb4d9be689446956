"""The symbol-level model's sums, from the real values and without building a symbol.

The channel is linear, so gains can be applied to the values, and noise to their sum. This is the
default, and `aggregate(literal=True)` uses `symbol_level.py` in its place.

Here σ² is the variance of the complex noise after power control: 1/(η·γ), for the channel's SNR γ
and the denoising factor η, plus any inter-carrier interference.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from airfl.channel.allocation import Floats
from airfl.link import rare_errors
from airfl.link.symbol_level import SymbolLevelModel
from airfl.phy.detection import SliceReceiver
from airfl.phy.fast import Sliced, energies
from airfl.theory.detection import noise_std


class EquivalentModel(SymbolLevelModel):
    """Equal to the symbol-level model without noise, and in distribution with it."""

    def send_analog(self, values: Tensor, slots: int, amplitude: float, first_slot: int) -> Tensor:
        """Return Σ_k gain_k·x_k + N(0, σ²/(2·L·a²)), for L repeats at the amplitude a."""
        channel = self.channel
        energy = energies(values, channel.span) * slots * amplitude**2
        symbol_power = self.ledger.book_symbols(channel, slots * channel.pairs, energy)
        # One axis has half of the complex variance, and the mean of L repeats 1/L of that.
        variance = channel.noise_variance(symbol_power) / (2 * slots)
        total = channel.superposed(values, range(first_slot, first_slot + slots))
        return self._add_noise(total, np.sqrt(variance) / amplitude)

    def send_real(self, values: Tensor, slots: int, amplitude: float, first_slot: int) -> Tensor:
        """Return Σ_k Re(gain_k)·x_k + N(0, σ²/(L·a²)), for L slots at the amplitude a."""
        channel = self.channel
        energy = energies(values, channel.span) * slots / 2 * amplitude**2
        symbol_power = self.ledger.book_symbols(channel, slots * channel.pairs, energy)
        # The real axis has half of the complex variance, and a value has L/2 repeats.
        variance = channel.noise_variance(symbol_power) / slots
        total = channel.superposed_on_real_axis(values, range(first_slot, first_slot + slots))
        return self._add_noise(total, np.sqrt(variance) / amplitude)

    def send_slices(
        self, sliced: Sliced, powers: Sequence[float], first_slot: int
    ) -> Iterator[Tensor]:
        deviations = self._book_with_noise(sliced, powers)
        sent = self._muted(sliced)
        for index, deviation in enumerate(deviations):
            yield self._add_noise(self._slice_sum(sent, index, first_slot), deviation)

    def detect_slices(
        self,
        sliced: Sliced,
        powers: Sequence[float],
        first_slot: int,
        receivers: Sequence[SliceReceiver],
    ) -> Tensor:
        deviations = self._book_with_noise(sliced, powers)
        sent = self._muted(sliced)

        # Slices that seldom err: their exact sums, plus the few errors.
        reliable = {}
        if self.channel.effective.is_perfect:
            reliable = rare_errors.reliable_receivers(sent, receivers)
        total = sent.total(reliable)
        rare_errors.add(total, sent, reliable, deviations, self.channel.span, self.noise_generator)

        # The other slices: all of the noise, and a decision on each sample.
        for index, (bits_below, _) in enumerate(sliced.places):
            if index in reliable:
                continue
            samples = self._add_noise(self._slice_sum(sent, index, first_slot), deviations[index])
            detected = receivers[index].check_prior(samples).decide(samples)
            total.add_(detected, alpha=2**bits_below)
        return total

    def _book_with_noise(self, sliced: Sliced, powers: Sequence[float]) -> list[Floats]:
        """Book the slices' energy. Return the deviation of each one's noise, (blocks,).

        The unit is one step between neighbouring points of the slice's constellation.
        """
        channel = self.channel
        energy = sliced.spent(powers, channel.span)
        self.ledger.book_symbols(channel, len(powers) * channel.pairs, energy)
        deviations = []
        for index, (width, power) in enumerate(zip(sliced.slices, powers, strict=True)):
            # Inter-carrier interference follows this slice's measured power, not the mean of all.
            symbol_power = power * sliced.mean_power(index, channel.span)
            relative_deviation = np.sqrt(channel.noise_variance(symbol_power) / power)
            deviations.append(noise_std(width, snr_db=0) * relative_deviation)
        return deviations

    def _muted(self, sliced: Sliced) -> Sliced:
        return Sliced(self.channel.muted(sliced.indices), sliced.slices, sliced.dtype)

    def _slice_sum(self, sliced: Sliced, index: int, first_slot: int) -> Tensor:
        """Return one slice's sums in steps, (n,), before noise."""
        channel = self.channel
        if channel.effective.is_perfect:
            return sliced.sum(index)
        # The gains act on the constellation, which is centred on zero.
        centre = (2 ** sliced.slices[index] - 1) / 2
        centred = sliced.slice(index).to(sliced.dtype).sub_(centre)
        total = channel.superposed(centred, [first_slot + index])
        return total.add_(centre * channel.num_active)

    def _add_noise(self, total: Tensor, deviation: Floats) -> Tensor:
        """Add real Gaussian noise of each block's `deviation` to (n,), in place."""
        noise = torch.empty_like(total).normal_(generator=self.noise_generator)
        return total.add_(noise.mul_(self.channel.per_value(deviation, total.dtype)))
