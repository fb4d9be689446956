"""`View`: what a policy may know before it decides a sum."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from airfl.channel.allocation import Complexes, Floats
from airfl.channel.receiver import Receiver


class View:
    """Estimates and statistics, never the true channel. All arrays are NumPy's.

    Attributes
    ----------
    weights : (clients,)
        The largest is 1. The values are already weighted.
    noise, limit : float
        The complex noise variance σ² at one antenna, and the channel's `power_limit`.
    """

    def __init__(
        self, receiver: Receiver, weights: Floats, symbol_power: Callable[[], Floats]
    ) -> None:
        self._receiver, self._symbol_power = receiver, symbol_power
        self.weights, self.noise, self.limit = weights.copy(), receiver.noise, receiver.limit

    @property
    def symbol_power(self) -> Floats:
        """s, (clients,): the mean power of each client's symbols, before power control."""
        return self._symbol_power().copy()

    @property
    def mean_gains(self) -> Floats:
        """g·E|h|² at one antenna, (clients,)."""
        return self._receiver.mean_gains()

    @cached_property
    def channels(self) -> Complexes:
        """The estimates √g·ĥ, (clients, blocks, antennas); zero for a client not selected."""
        return self._receiver.channels()

    @cached_property
    def combiner(self) -> Complexes:
        """The channel's own choice of a unit m, (blocks, antennas)."""
        return self._receiver.combiner(self._symbol_power)

    @cached_property
    def gains(self) -> Floats:
        """G = g·|mᴴĥ|² behind `combiner`, (clients, blocks)."""
        return self.gains_with(self.combiner)

    def gains_with(self, combiner: Complexes) -> Floats:
        """Return G behind a combiner of one's own, (blocks, antennas)."""
        return self._receiver.gains(combiner)

    def combiner_for(self, symbol_power: Floats) -> Complexes:
        """Return the channel's own choice for other symbol powers, (clients,)."""
        return self._receiver.combiner(lambda: symbol_power)

    def combiner_by(self, rule: Callable[[Complexes], Complexes | None]) -> Complexes:
        """Return `rule(channels)`, or for None the channel's own choice for symbols of unit power.

        On a grid, the rule is asked once for the subcarriers that share a combiner.
        """
        return self._receiver.combiner(lambda: np.ones(len(self.weights)), rule)
