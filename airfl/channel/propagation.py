"""Propagation: each client's complex gain h in each block, and its estimate of it.

Draws go block by block, and each kind has a stream of its own. So a client's fade in a block
depends neither on how many blocks a scheme needs, nor on which impairments are on.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.interpolate import BarycentricInterpolator

from airfl.channel.ofdm import OFDM
from airfl.channel.settings import MAX_FADES, Channel

Complexes = NDArray[np.complex128]

_RAYS = 16  # in a tap, each with a Doppler shift of its own
_RESOURCE_BLOCK = 12  # subcarriers that share a combiner


@dataclass(frozen=True)
class Paths:
    """The channel before any power control, and without path loss.

    On a grid, h changes within a block: at data symbol t it is Σ_q in_use[q]·course[:, q, t].
    """

    at_pilot: Complexes  # (clients, blocks, antennas)
    in_use: Complexes  # (nodes, clients, blocks, antennas)
    mean: NDArray[np.float64]  # E|h|², (clients,)
    course: Complexes | None = None  # (clients, nodes, symbols)
    leakage: NDArray[np.float64] | None = None  # (2, clients): by offset, and past the prefix
    sharing: NDArray[np.int_] | None = None  # (blocks,): the block whose combiner each one uses


def draw_paths(
    channel: Channel, seats: Sequence[int], blocks: range, symbols: int, rng: Generator
) -> Paths:
    """Draw `blocks`, each of `symbols` data symbols. Only given gains care where they start."""
    shape = (len(blocks), len(seats), channel.antennas)
    if math.prod(shape) > MAX_FADES:
        raise ValueError(
            f"{len(seats)} clients in {len(blocks):,} fading blocks are over the limit of "
            f"{MAX_FADES:,} fades: raise {'pilot_interval' if channel.ofdm else 'coherence'}"
        )
    if channel.ofdm:
        return _on_grid(channel.ofdm, shape, symbols, rng)
    mean = np.full(len(seats), channel.kappa if channel.fading == "chi2" else 1.0)
    if channel.gains is None:
        gains = _flat(channel, shape, rng).transpose(1, 0, 2)
    else:
        own = channel.gains[list(seats)]
        gains, mean = own[:, np.array(blocks) % own.shape[1]], (np.abs(own) ** 2).mean(axis=(1, 2))
    return Paths(gains, gains[None], mean)


def estimated(paths: Paths, error: float, rng: Generator) -> Complexes:
    """Return ĥ = h + e, with e ~ CN(0, error·E|h|²)."""
    if not error:
        return paths.at_pilot
    clients, blocks, antennas = paths.at_pilot.shape
    errors = _normal((blocks, clients, antennas), rng).transpose(1, 0, 2)
    return paths.at_pilot + errors * np.sqrt(error * paths.mean)[:, None, None]


def _flat(channel: Channel, shape: tuple[int, int, int], rng: Generator) -> Complexes:
    sizes, angles = rng.spawn(2)
    if channel.fading is None:
        return np.ones(shape, complex)
    if channel.fading == "chi2":
        return np.sqrt(sizes.chisquare(channel.kappa, shape)) * np.exp(
            2j * np.pi * angles.random(shape)
        )
    scattered = _normal(shape, sizes)
    if channel.fading == "rayleigh":
        return scattered
    # Line of sight reaches a row of antennas, half a wavelength apart, from a random direction.
    direction = np.cos(angles.uniform(0, np.pi, (shape[1], 1)))
    direct = math.sqrt(channel.k_factor) * np.exp(1j * np.pi * direction * np.arange(shape[2]))
    return np.asarray((direct + scattered) / math.sqrt(channel.k_factor + 1))


def draw_rays(
    ofdm: OFDM, clients: int, antennas: int, rng: Generator
) -> tuple[Complexes, NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
    """Return the rays' gains and shifts in Hz, and each client's offsets in Hz and in ns.

    Tap l is Σ gain·e^(j2π·shift·t) over the last axis of (clients, antennas, taps, rays).
    """
    sizes, angles, offsets = rng.spawn(3)
    powers = ofdm.delay_profile()[1]
    shape = (clients, antennas, len(powers), _RAYS)
    gains = _normal(shape, sizes) * np.sqrt(powers[:, None] / _RAYS)
    if not ofdm.fades:
        gains = np.full(shape, 1 / _RAYS, complex)
    cfo, timing = offsets.uniform(-1, 1, (clients, 2)).T
    shifts = ofdm.doppler_hz * np.cos(angles.uniform(0, 2 * np.pi, shape))
    return gains, shifts, cfo * ofdm.cfo_hz, timing * ofdm.timing_ns


def _on_grid(ofdm: OFDM, shape: tuple[int, int, int], symbols: int, rng: Generator) -> Paths:
    """A block is one subcarrier from one pilot to the next. Times count from the pilot."""
    count, clients, antennas = shape
    gains, shifts, cfo_hz, timing_ns = draw_rays(ofdm, clients, antennas, rng)
    carriers = 1e3 * ofdm.spacing_khz * (np.arange(ofdm.subcarriers) - ofdm.subcarriers // 2)
    times = np.linspace(1, symbols, symbols) * ofdm.symbol_s
    nodes, basis = _interpolation(times, ofdm.doppler_hz)
    periods = math.ceil(count / ofdm.subcarriers)
    period_s = ofdm.symbol_s * (symbols + ofdm.pilot_symbols)
    drawn = periods if ofdm.doppler_hz else 1

    def turning(cycles: NDArray[np.float64]) -> torch.Tensor:
        angles = torch.from_numpy(cycles).frac().mul_(2 * math.pi).float()
        return torch.complex(angles.cos(), angles.sin())

    # A time is a coarse step plus a fine one, so a product of two short tables gives them all.
    fine = math.isqrt(drawn)
    coarse = period_s * fine * np.arange(-(-drawn // fine))
    within = (np.r_[0, nodes][:, None] + period_s * np.arange(fine)).ravel()
    rays = turning(coarse[:, None] * shifts[..., None, :])
    rays *= torch.from_numpy(gains)[..., None, :]
    taps = (rays @ turning(shifts[..., None] * within)).unflatten(-1, (-1, fine))
    # (1 + nodes, clients, pilots, antennas, taps)
    taps = taps.permute(4, 0, 3, 5, 1, 2).flatten(2, 3)[:, :, :drawn].contiguous()
    spectrum = turning(-np.outer(ofdm.delay_profile()[0], carriers))
    ramp = turning(-1e-9 * np.outer(timing_ns, carriers))[:, None, None]
    at_pilot, in_use = (
        h.transpose(-1, -2).expand(-1, -1, periods, -1, -1).flatten(2, 3)[:, :, :count].numpy()
        for h in (taps[:1] @ spectrum, (taps[1:] @ spectrum).mul_(ramp))
    )
    course: Any = basis * np.exp(2j * np.pi * cfo_hz[:, None, None] * times)
    leakage = np.stack([ofdm.carrier_leakage(cfo_hz), ofdm.late_leakage(timing_ns)])
    sharing = None
    if antennas > 1:
        period, carrier = np.divmod(np.arange(count), ofdm.subcarriers)
        middle = np.minimum(
            (carrier // _RESOURCE_BLOCK + 0.5) * _RESOURCE_BLOCK, ofdm.subcarriers - 1
        )
        sharing = np.minimum(period * ofdm.subcarriers + middle.astype(int), count - 1)
    still = not (ofdm.doppler_hz or ofdm.cfo_hz or ofdm.timing_ns)
    return Paths(
        at_pilot[0],
        in_use,
        np.ones(clients),
        None if still else course,
        leakage if leakage.any() else None,
        sharing,
    )


def _interpolation(
    times: NDArray[np.float64], doppler_hz: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return Chebyshev nodes, and weights (nodes, times) that rebuild a tap to about −70 dB."""
    reach = math.pi * doppler_hz * (times[-1] - times[0]) / 2
    errors = (
        math.log(2) + n * math.log(reach + 1e-30) - math.lgamma(n + 1) for n in range(1, len(times))
    )
    count = next(
        (n for n, error in enumerate(errors, start=1) if error < math.log(3e-4)), len(times)
    )
    if count == len(times):
        return times, np.eye(count)
    angles = np.pi * (np.arange(count) + 0.5) / count
    nodes = (times[0] + times[-1]) / 2 + (times[-1] - times[0]) / 2 * np.cos(angles)
    if count == 1:
        return nodes, np.ones((1, len(times)))
    # With its weights given, SciPy draws nothing from NumPy's global generator.
    weights = (-1.0) ** np.arange(count) * np.sin(angles)
    return nodes, BarycentricInterpolator(nodes, np.eye(count), wi=weights)(times).T


def _normal(shape: tuple[int, ...], rng: Generator) -> Complexes:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] * math.sqrt(0.5)
