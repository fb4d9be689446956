"""Power control: what each client spends in each fading block, and what then arrives."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from airfl import _checks
from airfl.channel.fading import FadingLaw, affordable_threshold, inversion_cost
from airfl.channel.settings import Channel

MAX_FADES = 2**28


@dataclass(frozen=True)
class Blocks:
    """The channel in each block, after power control. Arrays are (clients, blocks) or (blocks,)."""

    speaking: NDArray[np.bool_]
    gain: NDArray[np.complex128]  # on arrival, over the common level; 1 if inversion is perfect
    cost: NDArray[np.float64]  # transmit power for a symbol of unit power
    snr_db: NDArray[np.float64]


def varies(channel: Channel) -> bool:
    """Return whether the channel is more than a sum with noise."""
    plain = Channel(channel.snr_db, coherence=channel.coherence, symbol_rate=channel.symbol_rate)
    return channel != plain


def draw_blocks(channel: Channel, clients: int, count: int, rng: np.random.Generator) -> Blocks:
    """Draw `count` blocks. Clients decide and invert by their estimate ĥ = h + e, not by h."""
    if clients * count > MAX_FADES:
        raise ValueError(
            f"{clients} clients in {count:,} fading blocks are over the limit of {MAX_FADES:,} "
            f"fades: raise coherence (got {channel.coherence})"
        )
    shape = (clients, count)
    # Separate streams, so that turning one impairment on leaves the others' draws alone.
    fade_rng, estimate_rng, phase_rng = rng.spawn(3)
    law = FadingLaw.of(channel) if channel.fading else None
    # Inversion cancels h's phase, and e is circular, so h can be taken as real.
    fades = np.sqrt(law.draw(shape, fade_rng)) if law else np.ones(shape)
    estimates = fades.astype(complex)
    if channel.estimation_error:
        deviation = np.sqrt(channel.estimation_error * (law.mean if law else 1) / 2)
        estimates += deviation * estimate_rng.standard_normal((*shape, 2)).view(complex)[..., 0]
    gain = fades / estimates
    if channel.phase_error_deg:
        gain *= np.exp(1j * phase_rng.normal(0, np.radians(channel.phase_error_deg), shape))

    path = 10 ** (-np.array(channel.path_loss_db or [0.0] * clients)[:, None] / 10)
    believed = np.abs(estimates) ** 2
    speaking, level = np.ones(shape, dtype=bool), np.ones(count)
    if channel.power_control == "weakest":
        level = channel.power_limit * (path * believed).min(axis=0)
    elif law and channel.power_control == "truncated":
        if channel.threshold is None:
            budgets = channel.power_limit * path[:, 0]
            speaking = believed >= [[affordable_threshold(law, budget)] for budget in budgets]
        else:
            speaking = believed >= channel.threshold
            unit_cost = max(inversion_cost(law, channel.threshold), 1e-30)
            level *= channel.power_limit * path.min() / unit_cost
    snr_db = np.maximum(channel.snr_db + 10 * np.log10(level), _checks.LOWEST_SNR_DB)
    return Blocks(speaking, gain * speaking, speaking * level / (path * believed), snr_db)
