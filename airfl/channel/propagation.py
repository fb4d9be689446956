"""Propagation: each client's complex gain h in each block, and its estimate of it.

Draws go block by block, and each kind has a stream of its own. So a client's fade in a block
depends neither on how many blocks a scheme needs, nor on which impairments are on.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from airfl.channel.allocation import Complexes
from airfl.channel.grid import on_grid
from airfl.channel.occasion import Occasion
from airfl.channel.paths import Paths, complex_normal
from airfl.channel.receiver import Receiver
from airfl.channel.settings import MAX_FADES, Channel


def draw_paths(
    channel: Channel, occasion: Occasion, blocks: int, symbols: int, rng: Generator
) -> Paths:
    """Draw the next `blocks`, each of `symbols` data symbols, and ĥ = h + CN(0, error·E|h|²)."""
    shape = (blocks, len(occasion.seats), channel.antennas)
    if math.prod(shape) > MAX_FADES:
        raise ValueError(
            f"{shape[1]} clients in {blocks:,} fading blocks are over the limit of "
            f"{MAX_FADES:,} fades: raise {'pilot_interval' if channel.ofdm else 'coherence'}"
        )
    path_rng, estimate_rng = rng.spawn(2)
    if channel.ofdm:
        paths = on_grid(channel.ofdm, shape, symbols, path_rng)
    else:
        paths = _flat_paths(channel, occasion, shape, path_rng)
    occasion.history.blocks += blocks
    if not channel.estimation_error:
        return paths
    deviation = np.sqrt(channel.estimation_error * paths.mean())[:, None, None]
    errors = complex_normal(shape, estimate_rng).transpose(1, 0, 2) * deviation
    return replace(paths, estimates=paths.at_pilot + errors)


def sample_paths(channel: Channel, occasion: Occasion, count: int) -> Paths:
    """Return about `count` blocks at their pilots, under a seed of their own, for statistics."""
    # Taps, and the direction of a line of sight, are drawn once a sum, so they take many sums.
    draws = 64 if channel.ofdm else 1024 if channel.fading == "rician" else 1
    rngs = np.random.default_rng(0).spawn(draws)
    drawn = [draw_paths(channel, occasion.trial(), count // draws, 1, rng) for rng in rngs]
    first, estimates = drawn[0], np.hstack([paths.estimates for paths in drawn])
    if first.sharing is None:
        return replace(first, estimates=estimates)
    sharing = first.sharing + len(first.sharing) * np.arange(draws)[:, None]
    return replace(first, estimates=estimates, sharing=sharing.ravel())


def receiver_of(channel: Channel, seats: Sequence[int], paths: Paths) -> Receiver:
    """Return what the receiver knows of `paths`."""
    known = (paths.estimates, channel.path_gains(seats), paths.mean, paths.sharing)
    noise = 10 ** (-channel.snr_db / 10)
    return Receiver(*known, noise, channel.power_limit, channel.combiner, channel.select)


def _flat_paths(
    channel: Channel, occasion: Occasion, shape: tuple[int, int, int], rng: Generator
) -> Paths:
    mean = np.full(shape[1], channel.kappa if channel.fading == "chi2" else 1.0)
    if channel.gains is None:
        gains = _flat(channel, shape, rng).transpose(1, 0, 2)
    else:
        own = channel.gains[list(occasion.seats)]
        gains = own[:, (occasion.history.blocks + np.arange(shape[0])) % own.shape[1]]
        mean = (np.abs(own) ** 2).mean(axis=(1, 2))
    return Paths(gains, gains, gains[None], lambda: mean)


def _flat(channel: Channel, shape: tuple[int, int, int], rng: Generator) -> Complexes:
    sizes, angles = rng.spawn(2)
    if channel.fading is None:
        return np.ones(shape, complex)
    if channel.fading == "chi2":
        return np.sqrt(sizes.chisquare(channel.kappa, shape)) * np.exp(
            2j * np.pi * angles.random(shape)
        )
    scattered = complex_normal(shape, sizes)
    if channel.fading == "rayleigh":
        return scattered
    # Line of sight reaches a row of antennas, half a wavelength apart, from a random direction.
    direction = np.cos(angles.uniform(0, np.pi, (shape[1], 1)))
    direct = math.sqrt(channel.k_factor) * np.exp(1j * np.pi * direction * np.arange(shape[2]))
    return np.asarray((direct + scattered) / math.sqrt(channel.k_factor + 1))
