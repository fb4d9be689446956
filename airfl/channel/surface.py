"""`Surface`: a reflecting surface, whose phases the receiver sets for each block."""

from dataclasses import dataclass

import numpy as np

from airfl import _checks
from airfl.channel import combining
from airfl.channel.allocation import Complexes, Floats

PHASES = ("max-min", "random")

_STEPS = 80
_BATCH_ENTRIES = 2**17


@dataclass(frozen=True)
class Surface:
    """h_k = direct_k + 10^(gain_db/20)·Σ_n a_kn·b_n·e^(jθ_n), with a and b ~ CN(0, 1).

    Clients share b, of which each antenna has its own.

    Parameters
    ----------
    elements : int
    gain_db : float
        The power of the path through one element, over that of the direct path.
    phases : {"max-min", "random"}
        "max-min" raises the least G/s. A policy's `Decision.phases` take the place of either.
    bits : int, optional
        Each element has 2^bits phases. By default it has any.
    direct : bool
        Whether there is a direct path, which follows the channel's `fading`.
    """

    elements: int = 40
    gain_db: float = -20.0
    phases: str = "max-min"
    bits: int | None = None
    direct: bool = True

    def __post_init__(self) -> None:
        _checks.store(
            self,
            elements=_checks.whole("elements", self.elements, 1, 2**14),
            gain_db=_checks.number("gain_db", self.gain_db, -100, 100),
            phases=_checks.choice("phases", self.phases, PHASES),
            direct=_checks.switch("direct", self.direct),
        )
        _checks.store_optional(self, bits=lambda name, value: _checks.whole(name, value, 1, 8))

    def rounded(self, phases: Floats) -> Floats:
        """Return the nearest phases that the elements have, in radians."""
        step = 2 * np.pi / 2 ** (self.bits or 0)
        return np.round(phases / step) * step if self.bits else phases

    def max_min(self, direct: Complexes, reflected: Complexes) -> Floats:
        """Maximize the least |mᴴh|² over the phases and a unit m; return (blocks, elements).

        `direct` is (clients, blocks, antennas), and `reflected` has a last axis of elements.
        """
        size = max(1, _BATCH_ENTRIES // reflected[:, 0].size)
        by_block = direct.transpose(1, 0, 2), reflected.transpose(1, 0, 2, 3)
        starts = range(0, direct.shape[1], size)
        return np.vstack([self._ascend(*(own[i : i + size] for own in by_block)) for i in starts])

    def _ascend(self, direct: Complexes, reflected: Complexes) -> Floats:
        """Climb a minimum that is softened less and less. Blocks come first here."""
        blocks, clients, antennas, elements = reflected.shape
        rows = reflected.reshape(blocks, -1, elements)
        phases, velocity = np.zeros((2, blocks, elements))
        m = combining.unit(combining.unit(direct + reflected.sum(axis=3)).sum(axis=1) + 1e-9)
        for progress in np.arange(_STEPS) / _STEPS:
            turns, step = np.exp(1j * phases), 0.4 * 0.01**progress
            h = direct + (rows @ turns[..., None]).reshape(direct.shape)
            seen = (h @ m.conj()[..., None])[..., 0]
            gains = seen.real**2 + seen.imag**2 + 1e-300
            shares = (gains.min(axis=1, keepdims=True) / gains) ** (60.0**progress)
            pull = seen.conj() * (shares / gains)  # the slope of Σ share·ln(gain) in each mᴴh
            through = (pull[..., None] * m.conj()[:, None]).reshape(blocks, 1, clients * antennas)
            slope = -((through @ rows)[:, 0] * turns).imag
            velocity = 0.6 * velocity + slope / np.sqrt(
                (slope**2).mean(axis=1, keepdims=True) + 1e-300
            )
            phases += step * velocity
            if antennas > 1:
                ascent = (pull[:, None] @ h)[:, 0]
                ascent -= m * (m.conj() * ascent).sum(axis=1, keepdims=True)
                m = combining.unit(m + step * combining.unit(ascent))
        if not self.bits:
            return phases
        behind = (np.einsum("bkn...,bn->bk...", own, m.conj()) for own in (direct, reflected))
        return self._settled(self.rounded(phases), *behind)

    def _settled(self, phases: Floats, direct: Complexes, reflected: Complexes) -> Floats:
        """Rounding spoils the balance, so each element in turn takes its best phase again."""
        choices = 2 * np.pi * np.arange(2 ** (self.bits or 0)) / 2 ** (self.bits or 0)
        h = direct + np.einsum("bke,be->bk", reflected, np.exp(1j * phases))
        for element in range(self.elements):
            own = reflected[..., element]
            rest = h - own * np.exp(1j * phases[:, element, None])
            tried = np.abs(rest[..., None] + own[..., None] * np.exp(1j * choices)).min(axis=1)
            phases[:, element] = choices[tried.argmax(axis=1)]
            h = rest + own * np.exp(1j * phases[:, element, None])
        return phases


def through(reflected: Complexes, phases: Floats) -> Complexes:
    """Return Σ_n reflected_n·e^(jθ_n): (clients, blocks, antennas, elements) loses an axis."""
    return np.asarray((reflected @ np.exp(1j * phases)[..., None])[..., 0])
