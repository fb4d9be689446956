"""Receive combiners. Each maps channels (clients, blocks, antennas) to unit m, (blocks, antennas).

A client that does not speak has a channel of zero, and is passed over. `sending` is the
power s of each client's symbols, (clients,).
"""

import math

import numpy as np
import torch

from airfl.channel import allocation
from airfl.channel.allocation import Complexes, Floats

_STARTS, _STEPS = 6, 100
_ROUNDS = 30
_BATCH_ENTRIES = 2**17


def eigenvector(channels: Complexes, sending: Floats | float = 1.0) -> Complexes:
    """Return the top eigenvector of Σ s·h·hᴴ/‖h‖²."""
    directions = unit(channels).transpose(1, 2, 0) * np.sqrt(sending)
    return np.linalg.svd(directions, full_matrices=False)[0][:, :, 0]


def max_min(channels: Complexes) -> Complexes:
    """Maximize the least |mᴴh|², by ascent on a softened minimum from several starts."""
    blocks = max(1, _BATCH_ENTRIES // (len(channels) * channels.shape[2]))
    by_block = torch.from_numpy(channels).transpose(0, 1)
    return unit(
        torch.cat([_ascend(batch) for batch in by_block.split(blocks)]).numpy().astype(complex)
    )


def joint_mmse(channels: Complexes, sending: Floats, noise: float, limit: float) -> Complexes:
    """Alternate optimal power control with m ∝ (Σ s·p·h·hᴴ + σ²I)⁻¹·Σ s·b·h, from the max–min m."""
    size = np.sqrt(sending)
    combiner, identity = max_min(channels / size[:, None, None]), np.eye(channels.shape[2])
    for _ in range(_ROUNDS):
        seen = combined(channels, combiner)
        power, _ = allocation.optimal(np.abs(seen) ** 2, sending, noise, limit)
        precoder = size[:, None] * np.sqrt(power) * np.exp(-1j * np.angle(seen))
        arriving = (channels * precoder[..., None]).transpose(1, 2, 0)
        spread = arriving @ arriving.conj().transpose(0, 2, 1)
        floor = np.maximum(noise, 1e-12 * np.abs(spread).max(axis=(1, 2), keepdims=True) + 1e-300)
        combiner = unit(
            np.linalg.solve(spread + floor * identity, arriving @ size[:, None])[..., 0]
        )
    return combiner


def combined(channels: Complexes, combiner: Complexes) -> Complexes:
    """Return mᴴh: (..., blocks, antennas) gives (..., blocks)."""
    if channels.shape[-1] == 1:
        return (
            channels[..., 0] if (combiner == 1).all() else channels[..., 0] * combiner.conj()[:, 0]
        )
    return np.asarray(np.einsum("...bn,bn->...b", channels, combiner.conj()))


def unit(vectors: Complexes) -> Complexes:
    """Scale the last axis to length 1. A vector of zeros stays."""
    return np.asarray(
        vectors * allocation.inverted(np.linalg.norm(vectors, axis=-1, keepdims=True))
    )


def _ascend(channels: torch.Tensor) -> torch.Tensor:
    """Work on (blocks, clients, antennas) in real arithmetic, which batches faster."""
    clients, antennas = channels.shape[1:]
    lengths = channels.abs().square().sum(dim=2, keepdim=True).sqrt()
    h = (channels / lengths.clamp(min=1e-300)).to(torch.complex64)
    # Rows 0 … K − 1 give the real part of mᴴh, and the others its imaginary part.
    rows = torch.cat([torch.cat([h.real, h.imag], 2), torch.cat([h.imag, -h.real], 2)], 1)
    columns = rows.transpose(1, 2).contiguous()
    logs = (2 * lengths.log()).nan_to_num(neginf=1e4).float().transpose(1, 2)
    phases = np.random.default_rng(0).uniform(0, 2 * math.pi, (_STARTS, clients))
    mix = torch.from_numpy(np.hstack([np.cos(phases), np.sin(phases)])).float()
    m = torch.nn.functional.normalize(mix @ rows, dim=2)  # (blocks, starts, 2·antennas)
    velocity = torch.zeros_like(m)
    for step in range(_STEPS + 1):
        seen = (m @ columns).unflatten(2, (2, clients))
        gains = seen.square().sum(dim=2).add_(1e-12)
        levels = gains.log().add_(logs)
        if step == _STEPS:
            break
        progress = step / _STEPS
        shares = levels.mul_(-(40.0**progress)).softmax(dim=2).div_(gains)
        ascent = seen.mul_(shares[:, :, None]).flatten(2) @ rows
        ascent -= m * (ascent * m).sum(dim=2, keepdim=True)
        velocity.mul_(0.6).add_(torch.nn.functional.normalize(ascent, dim=2))
        m = torch.nn.functional.normalize(m.add_(velocity, alpha=0.35 * 0.005**progress), dim=2)
    best = levels.amin(dim=2).argmax(dim=1)
    chosen = m[torch.arange(len(m), device="cpu"), best]
    return torch.complex(chosen[:, :antennas], chosen[:, antennas:])
