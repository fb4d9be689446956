"""The channel as a scheme meets it: paths, then a policy, then impairments."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from airfl import _checks
from airfl.channel import allocation, combining
from airfl.channel.allocation import Complexes, Floats
from airfl.channel.occasion import Occasion
from airfl.channel.paths import Paths
from airfl.channel.policies import BUILT_IN, Decision, Policy
from airfl.channel.propagation import receiver_of
from airfl.channel.settings import Channel
from airfl.channel.truncation import Truncated
from airfl.channel.view import View

# Gives the power of each client's symbols. It is told what SNR any such powers would afford.
SymbolPower = Callable[[Callable[[Floats], float]], Floats]


@dataclass(frozen=True)
class Blocks:
    """The channel in each block, after dividing by the common level. Past the last, it repeats."""

    speaking: NDArray[np.bool_]  # (clients, blocks)
    cost: Floats  # (clients, blocks): transmit power for a symbol of unit power
    snr_db: Floats  # (blocks,): unit power over the noise
    gain: Complexes | None = None  # (nodes, clients, blocks); None where all speakers arrive at 1
    course: Complexes | None = None  # as in `Paths`
    leakage: Floats | None = None  # (clients, blocks): interference for a symbol of unit power
    inverts: bool = True
    promised: Floats | None = None  # (clients,): the symbol powers that the policy counted on
    limit: float = 0.0  # on any block's transmit power, if there is one
    # The loudest client's SNR, in the blocks in which one speaks.
    received_db: Floats = field(default_factory=lambda: np.empty(0))
    antennas: Callable[[], tuple["Blocks", ...]] | None = None  # each one, with no combiner

    def __post_init__(self) -> None:
        # Each frame takes its blocks from these, and NumPy would copy a strided array whole for it.
        arrays = {name: own for name, own in vars(self).items() if isinstance(own, np.ndarray)}
        _checks.store(self, **{name: np.ascontiguousarray(own) for name, own in arrays.items()})

    @classmethod
    def plain(cls, clients: int, snr_db: float) -> "Blocks":
        """Return the channel that only adds noise."""
        snrs = np.array([snr_db])
        return cls(np.ones((clients, 1), bool), np.ones((clients, 1)), snrs, received_db=snrs)

    @property
    def is_steady(self) -> bool:
        """Whether every symbol meets the same channel."""
        return len(self.snr_db) == 1 and self.course is None

    @property
    def is_perfect(self) -> bool:
        """Whether the receiver gets the speakers' plain sum, and noise."""
        return self.gain is None and self.leakage is None


def policy_of(channel: Channel, occasion: Occasion) -> Policy:
    """Return the channel's power control."""
    control = channel.power_control
    if isinstance(control, Policy):
        return control
    return Truncated(channel, occasion) if control == "truncated" else BUILT_IN[control]


def controlled(
    channel: Channel,
    occasion: Occasion,
    paths: Paths,
    policy: Policy,
    symbol_power: SymbolPower,
    rng: Generator,
) -> Blocks:
    """Let `policy` decide by the estimates ĥ, and return what then happens on the true h."""
    phase_rng, carrier_rng = rng.spawn(2)
    receiver, shape = receiver_of(channel, occasion.seats, paths), paths.estimates.shape[:2]
    each_block = channel.is_limited and not policy.long_term

    @cache
    def sending() -> Floats:
        return symbol_power(receiver.likely_snr_db if each_block else lambda _: channel.snr_db)

    view = View(receiver, occasion.weights, sending)
    power, level, combiner = _checked(policy, policy.decide(view), paths.estimates.shape)
    path, precoder = receiver.path[:, None].astype(power.dtype), None
    if policy.inverts:
        combiner = view.combiner if combiner is None else combining.unit(combiner)
        gains = view.gains if combiner is vars(view).get("combiner") else receiver.gains(combiner)
        power = power * (gains > 0)
    else:  # nobody has aligned its carrier
        gains = receiver.mean_gains()[:, None]
        precoder = (
            np.sqrt(power * path / level) * np.exp(2j * np.pi * carrier_rng.random(shape[::-1])).T
        )
        if combiner is None:  # the blind one, whose length keeps the sum unbiased
            combiner = np.ones((shape[1], 1))
            if channel.antennas > 1 or channel.combiner:
                combiner = (paths.estimates * precoder[..., None]).sum(axis=0) / channel.antennas

    speaking, arriving = power > 0, power * gains / level
    is_aligned = (
        policy.inverts and np.abs(arriving - speaking).max() < 100 * np.finfo(arriving.dtype).eps
    )
    impaired = channel.estimation_error or channel.phase_error_deg or paths.course is not None
    promised = sending() if sending.cache_info().currsize else None
    loudness = np.ones(1) if promised is None else promised / promised.max()
    loudest = ((speaking if is_aligned else arriving) * loudness[:, None]).max(axis=0)
    common = Blocks(
        speaking,
        power,
        _snr_db(channel, level),
        course=paths.course,
        inverts=policy.inverts,
        promised=promised,
        limit=channel.power_limit * each_block,
        received_db=_snr_db(channel, (level * loudest)[loudest > 0]),
    )

    @cache
    def sent() -> Complexes:
        """Return what each client multiplies its symbols by, with its path, over √η."""
        own = precoder
        if own is None:  # times mᴴh, this is √(p·G/η)·h/ĥ
            believed = combining.combined(paths.estimates, combiner)
            own = believed.conj() * (np.sqrt(arriving) * allocation.inverted(gains / path))
        if channel.phase_error_deg:
            own = (
                own
                * np.exp(
                    1j * phase_rng.normal(0, np.radians(channel.phase_error_deg), shape[::-1])
                ).T
            )
        return np.asarray(own)

    def behind(m: Complexes, perfect: bool = False) -> Blocks:
        length = np.maximum((np.abs(m) ** 2).sum(axis=1), 1e-30)
        gain = None if perfect else combining.combined(paths.in_use, m) * sent()
        leakage = None
        if paths.leakage:
            through = speaking if gain is None else np.abs(gain[0]) ** 2
            leakage = paths.leakage(power * path, through * (level / length)) * (length / level)
        exact = np.abs(length - 1).max() < 1e-5  # a unit combiner must not round the SNR down
        snr_db = common.snr_db if exact else _snr_db(channel, level / length)
        return replace(common, gain=gain, leakage=leakage, snr_db=snr_db)

    def antennas() -> tuple[Blocks, ...]:
        return tuple(behind(np.tile(own, (shape[1], 1))) for own in np.eye(channel.antennas))

    return replace(behind(combiner, bool(is_aligned and not impaired)), antennas=cache(antennas))


def _snr_db(channel: Channel, level: Floats) -> Floats:
    highest = max(channel.snr_db, _checks.HIGHEST_SNR_DB)
    return (channel.snr_db + 10 * np.log10(level, dtype=float)).clip(_checks.LOWEST_SNR_DB, highest)


def _checked(policy: Policy, answer: Any, shape: tuple[int, ...]) -> tuple[Floats, Floats, Any]:
    """Return a decision's power, level and combiner in their whole shapes."""
    name = type(policy).__name__
    if not isinstance(answer, Decision):
        raise TypeError(
            f"{name}.decide must return an airfl.Decision (got {type(answer).__name__})"
        )
    power = _checks.array(f"{name}'s power", answer.power, shape[:2], float)
    level = _checks.array(f"{name}'s level", answer.level, shape[1:2], float)
    if (power < 0).any() or (level[power.any(axis=0)] <= 0).any():
        raise ValueError(f"{name} must give powers of at least 0, and levels above 0")
    combiner = answer.combiner
    if combiner is not None:
        combiner = _checks.array(f"{name}'s combiner", combiner, shape[1:], complex)
    return power, np.where(level > 0, level, 1).astype(power.dtype), combiner
