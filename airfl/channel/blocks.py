"""The channel as a scheme meets it: propagation, then a policy, then impairments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from airfl import _checks
from airfl.channel import combining, policies
from airfl.channel.fading import FadingLaw, SampledLaw
from airfl.channel.policies import Floats, Policy
from airfl.channel.propagation import Complexes, Paths, draw_paths, estimated
from airfl.channel.settings import Channel

_POLICIES = {
    "full": policies.Inversion(),
    "weakest": policies.Weakest(),
    "optimal": policies.Optimal(),
    "max-power": policies.MaxPower(),
}
_STEADY = (*_POLICIES, "truncated")
_LAW_SAMPLES, _COMBINED_LAW_SAMPLES = 2**18, 2**12


@dataclass(frozen=True)
class Blocks:
    """The channel in each block, after dividing by the common level. Past the last, it repeats."""

    speaking: NDArray[np.bool_]  # (clients, blocks)
    cost: Floats  # (clients, blocks): transmit power for a symbol of unit power
    snr_db: Floats  # (blocks,)
    gain: Complexes | None = None  # (nodes, clients, blocks); None where all speakers arrive at 1
    course: Complexes | None = None  # as in `Paths`
    leakage: Floats | None = None  # (clients, blocks): interference for a symbol of unit power
    antennas: tuple["Blocks", ...] = ()  # each one alone, for a receiver that adds their energies
    inverts: bool = True

    @classmethod
    def plain(cls, clients: int, snr_db: float) -> "Blocks":
        """Return the channel that only adds noise."""
        return cls(np.ones((clients, 1), bool), np.ones((clients, 1)), np.array([snr_db]))

    @property
    def is_steady(self) -> bool:
        """Whether every symbol meets the same channel."""
        return len(self.snr_db) == 1 and self.course is None

    def __post_init__(self) -> None:
        # Each frame takes its blocks from these, and NumPy would copy a strided array whole for it.
        arrays = {name: own for name, own in vars(self).items() if isinstance(own, np.ndarray)}
        _checks.store(self, **{name: np.ascontiguousarray(own) for name, own in arrays.items()})

    @property
    def is_perfect(self) -> bool:
        """Whether the receiver gets the speakers' plain sum, and noise."""
        return self.gain is None and self.leakage is None


def draw_blocks(
    channel: Channel,
    seats: Sequence[int],
    weights: Floats,
    blocks: range,
    symbols: int,
    rng: Generator,
) -> Blocks:
    """Draw `blocks`. Clients and receiver decide by the estimates ĥ, never by h."""
    path_rng, estimate_rng, phase_rng, carrier_rng = rng.spawn(4)
    renewed = (
        channel.estimation_error or channel.phase_error_deg or channel.power_control not in _STEADY
    )
    if channel.ofdm and not channel.ofdm.doppler_hz and not renewed:  # each pilot finds the same
        blocks = blocks[: channel.ofdm.subcarriers]
    paths = draw_paths(channel, seats, blocks, symbols, path_rng)
    estimates = estimated(paths, channel.estimation_error, estimate_rng)
    shape, turn = (len(blocks), len(seats)), np.ones(1, np.complex64)
    if channel.phase_error_deg:
        turn = np.exp(1j * phase_rng.normal(0, np.radians(channel.phase_error_deg), shape)).T
    if channel.power_control == "none":
        carrier = np.exp(2j * np.pi * carrier_rng.random(shape)).T  # which nobody has aligned
        return _uncontrolled(channel, seats, paths, estimates * carrier[..., None], turn * carrier)

    path = channel.path_gains(seats)[:, None]
    believed, in_use = _through_combiner(channel, paths, estimates, path)
    strength = np.abs(believed) ** 2  # a grid's many blocks stay in single precision
    limits = np.finfo(strength.dtype)
    gains, strength = strength * path.astype(strength.dtype), np.maximum(strength, limits.tiny)
    power, level = _allocation(channel, seats, gains, weights)
    speaking = power > 0
    snr_db = np.maximum(channel.snr_db + 10 * np.log10(level, dtype=float), _checks.LOWEST_SNR_DB)
    arriving = power * gains / level.astype(gains.dtype)
    drawn = Blocks(speaking, power, snr_db, leakage=_leakage(paths, arriving, strength))
    impaired = channel.estimation_error or channel.phase_error_deg or paths.course is not None
    if not impaired and np.abs(arriving - speaking).max() < 100 * limits.eps:
        return drawn
    # Times h, this is √(p·G/η)·h/ĥ.
    size = np.sqrt(arriving) / strength
    precoder = believed.conj() * size
    if channel.phase_error_deg:
        precoder *= turn
    return replace(drawn, gain=in_use * precoder, course=paths.course)


def own_snrs_db(
    channel: Channel, seats: Sequence[int], blocks: range, symbols: int, rng: Generator
) -> Floats:
    """Return each client's SNR at the power limit, with all antennas, (clients, blocks)."""
    gains = draw_paths(channel, seats, blocks, symbols, rng.spawn(4)[0]).at_pilot
    power = channel.power_limit * channel.path_gains(seats)[:, None]
    received = np.maximum(power * (np.abs(gains) ** 2).sum(axis=2), 1e-300)
    return np.maximum(channel.snr_db + 10 * np.log10(received), _checks.LOWEST_SNR_DB)


@lru_cache(maxsize=64)
def truncation(channel: Channel, seats: tuple[int, ...]) -> tuple[policies.Inversion, Floats]:
    """Return truncated inversion for the law of the estimates, and each one's chance to speak."""
    laws, path = _laws(channel, seats), channel.path_gains(seats)
    budgets = channel.power_limit * path
    if channel.threshold is None:
        level, floors = 1.0, [law.threshold(own) for law, own in zip(laws, budgets, strict=True)]
    else:
        costs = np.array([max(law.cost(channel.threshold), 1e-30) for law in laws])
        level, floors = float((budgets / costs).min()), [channel.threshold] * len(laws)
    chances = {pair: pair[0].chance(pair[1]) for pair in set(zip(laws, floors, strict=True))}
    by_client = np.array([chances[pair] for pair in zip(laws, floors, strict=True)])
    return policies.Inversion((path * floors)[:, None], level), by_client


def _laws(channel: Channel, seats: tuple[int, ...]) -> Sequence[FadingLaw | SampledLaw]:
    """Return the law of |mᴴĥ|² for each client."""
    error, alike = channel.estimation_error, channel.antennas == 1 and channel.gains is None
    if alike and channel.fading != "chi2":  # the estimate's error is one more scattered path
        ratio = channel.k_factor if channel.fading == "rician" else 0.0
        scattered = 1 / (ratio + 1) + error
        return [FadingLaw(2, 2 * ratio / (ratio + 1) / scattered, scattered / 2)] * len(seats)
    if alike and not error:
        return [FadingLaw(channel.kappa, 0, 1)] * len(seats)

    count = _LAW_SAMPLES if alike else _COMBINED_LAW_SAMPLES
    if channel.gains is not None:
        count = channel.gains.shape[1] * (-(-count // channel.gains.shape[1]) if error else 1)
    # A grid without Doppler has few distinct fades, so it takes many draws.
    draws = 64 if channel.ofdm else 1
    own, samples = seats[:1] if alike else seats, []
    for rng in np.random.default_rng(0).spawn(draws):
        paths = draw_paths(channel, own, range(count // draws), 1, rng)
        path = channel.path_gains(own)[:, None]
        samples.append(
            np.abs(_through_combiner(channel, paths, estimated(paths, error, rng), path)[0]) ** 2
        )
    laws = [SampledLaw(row.astype(float)) for row in np.hstack(samples)]
    return laws * len(seats) if alike else laws


def _through_combiner(
    channel: Channel, paths: Paths, estimates: Complexes, path: Floats
) -> tuple[Complexes, Complexes]:
    """Return mᴴĥ, (clients, blocks), which is 0 for a client not selected, and mᴴh in use."""
    if channel.select and channel.select < len(estimates):
        strength = path * (np.abs(estimates) ** 2).sum(axis=2)
        rank = (-strength).argsort(axis=0, kind="stable").argsort(axis=0)
        estimates = estimates * (rank < channel.select)[..., None]
    if channel.antennas == 1:
        return estimates[..., 0], paths.in_use[..., 0]

    sharing = np.arange(estimates.shape[1]) if paths.sharing is None else paths.sharing
    solved, place = np.unique(sharing, return_inverse=True)
    seen = estimates[:, solved] * np.sqrt(path)[..., None]
    control, combiner = channel.power_control, None
    if isinstance(control, Policy) and (own := control.combine(seen)) is not None:
        combiner = combining.unit(_checked(control, "combiner", own, seen.shape[1:], complex))
    elif channel.combiner == "mmse":
        combiner = combining.joint_mmse(seen, 10 ** (-channel.snr_db / 10), channel.power_limit)
    else:
        combiner = (
            combining.eigenvector if channel.combiner == "eigenvector" else combining.max_min
        )(seen)
    return combining.combined(estimates, combiner[place]), combining.combined(
        paths.in_use, combiner[place]
    )


def _allocation(
    channel: Channel, seats: Sequence[int], gains: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    control, noise = channel.power_control, 10 ** (-channel.snr_db / 10)
    if not isinstance(control, Policy):
        policy = _POLICIES.get(control) or truncation(channel, tuple(seats))[0]
        return policy.allocate(gains, weights, noise, channel.power_limit)
    answer = control.allocate(gains.astype(float), weights.copy(), noise, channel.power_limit)
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise TypeError(f"{type(control).__name__}.allocate must return (power, level)")
    power = _checked(control, "power", answer[0], gains.shape, float) * (gains > 0)
    level = _checked(control, "level", answer[1], gains.shape[1:], float)
    if (power < 0).any() or (level[power.any(axis=0)] <= 0).any():
        raise ValueError(
            f"{type(control).__name__} must give powers of at least 0, and levels above 0"
        )
    return power, np.where(level > 0, level, 1)


def _checked(policy: Policy, what: str, value: Any, shape: tuple[int, ...], kind: type) -> Any:
    array = np.asarray(value)
    if (
        array.shape not in ((), shape)
        or not np.can_cast(array.dtype, kind)
        or not np.isfinite(array).all()
    ):
        raise ValueError(
            f"{type(policy).__name__}'s {what} must be finite {kind.__name__}s of shape {shape} "
            f"(got {array.dtype} of shape {array.shape}, from {array.min()} to {array.max()})"
        )
    return np.broadcast_to(array, shape).astype(kind)


def _uncontrolled(
    channel: Channel, seats: Sequence[int], paths: Paths, estimates: Complexes, turn: Complexes
) -> Blocks:
    """Clients know their mean gain and no fade, so all arrive alike on average."""
    mean = channel.path_gains(seats) * paths.mean
    level, shape = channel.power_limit * mean.min(), paths.at_pilot.shape[:2]
    spread = np.sqrt(paths.mean)[:, None, None]
    arriving = paths.in_use * (turn[..., None] / spread)
    snr_db = np.full(shape[1], max(channel.snr_db + 10 * np.log10(level), _checks.LOWEST_SNR_DB))
    common = Blocks(
        np.ones(shape, bool),
        np.broadcast_to(level / mean[:, None], shape),
        snr_db,
        course=paths.course,
        inverts=False,
    )

    def behind(gain: Complexes, noise: Floats | float) -> Blocks:
        power = np.abs(gain[0]) ** 2
        return replace(
            common,
            gain=gain,
            snr_db=snr_db - 10 * np.log10(noise),
            leakage=_leakage(paths, power, np.maximum(power / noise, 1e-300)),
        )

    alone = tuple(behind(arriving[..., n], 1.0) for n in range(channel.antennas))
    if channel.antennas == 1 and not channel.combiner:
        return alone[0]
    blind = (estimates / spread).sum(axis=0) / channel.antennas
    noise = np.maximum((np.abs(blind) ** 2).sum(axis=1), 1e-30)
    return replace(behind(combining.combined(arriving, blind), noise), antennas=alone)


def _leakage(paths: Paths, arriving: Floats, strength: Floats) -> Floats | None:
    """An offset leaks what arrives. A late tap leaks what was sent, which inversion has raised."""
    if paths.leakage is None:
        return None
    by_offset, late = paths.leakage[..., None].astype(arriving.dtype)
    shares = by_offset + late / strength if late.any() else by_offset
    return np.multiply(arriving, shares, dtype=np.float32)
