"""Truncated inversion: a client in a deep fade stays silent, and so keeps its mean power."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from airfl.channel import allocation
from airfl.channel.allocation import Floats
from airfl.channel.fading import FadingLaw, SampledLaw
from airfl.channel.occasion import Occasion
from airfl.channel.policies import Decision, Policy
from airfl.channel.propagation import receiver_of, sample_paths
from airfl.channel.settings import Channel
from airfl.channel.view import View

_SAMPLES, _COMBINED_SAMPLES = 2**18, 2**12

Laws = Sequence[FadingLaw | SampledLaw]


@dataclass(frozen=True)
class Truncated(Policy):
    """Client k inverts if |mᴴĥ|² ≥ t_k, which costs s_k·η·c(t_k)/g_k on average.

    By default η = 1 and t_k follows from the limit. With the channel's `threshold`, or with
    thresholds `planned_for` other symbol powers, it is η that follows.
    """

    channel: Channel
    occasion: Occasion
    planned_for: Floats | None = None
    long_term = True

    def decide(self, view: View) -> Decision:
        sending, path = view.symbol_power, self.channel.path_gains(self.occasion.seats)
        planned = sending if self.planned_for is None else self.planned_for
        laws, floors = self._thresholds(planned)
        costs = np.array([law.cost(floor) for law, floor in zip(laws, floors, strict=True)])
        level = float((view.limit * path / (sending * costs.clip(min=1e-30))).min())
        if self.channel.threshold is None:
            level = 1.0 if self.planned_for is None else min(level, 1.0)
        combiner = view.combiner_for(_coarse(planned))
        gains = view.gains_with(combiner)
        speaking = gains >= (path * floors)[:, None].astype(gains.dtype)
        return Decision(level * allocation.inverted(gains) * speaking, level, combiner)

    def chances(self) -> Floats:
        """Return each client's chance to speak, with the thresholds that are `planned_for`."""
        assert self.planned_for is not None
        pairs = zip(*self._thresholds(self.planned_for), strict=True)
        return np.array([law.chance(floor) for law, floor in pairs])

    def _thresholds(self, sending: Floats) -> tuple[Laws, list[float]]:
        channel, seats = self.channel, self.occasion.seats
        steering = _coarse(sending) if channel.antennas > 1 else np.ones(len(seats))
        laws = _laws(channel, seats, tuple(steering))
        budgets = channel.power_limit * channel.path_gains(seats) / sending
        pairs = zip(laws, budgets, strict=True)
        return laws, [channel.threshold or law.threshold(budget) for law, budget in pairs]


def _coarse(sending: Floats) -> Floats:
    """The law behind a combiner has to be sampled, so that combiner knows s only to 10 dB."""
    return np.asarray(10 ** np.ceil(np.log10(sending / sending.max()) - 1e-9))


@lru_cache(maxsize=64)
def _laws(channel: Channel, seats: tuple[int, ...], sending: tuple[float, ...]) -> Laws:
    """Return the law of |mᴴĥ|² for each client."""
    error, alike = channel.estimation_error, channel.antennas == 1 and channel.gains is None
    if alike and channel.fading != "chi2":  # the estimate's error is one more scattered path
        ratio = channel.k_factor if channel.fading == "rician" else 0.0
        scattered = 1 / (ratio + 1) + error
        return [FadingLaw(2, 2 * ratio / (ratio + 1) / scattered, scattered / 2)] * len(seats)
    if alike and not error:
        return [FadingLaw(channel.kappa, 0, 1)] * len(seats)

    count = _SAMPLES if alike else _COMBINED_SAMPLES
    if channel.gains is not None:
        count = channel.gains.shape[1] * (-(-count // channel.gains.shape[1]) if error else 1)
    own = seats[:1] if alike else seats
    receiver = receiver_of(channel, own, sample_paths(channel, Occasion.nominal(own), count))
    samples = receiver.gains(receiver.combiner(lambda: np.array(sending))) / receiver.path[:, None]
    laws = [SampledLaw(row.astype(float)) for row in samples]
    return laws * len(seats) if alike else laws
