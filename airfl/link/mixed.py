"""Detection in a frame whose blocks differ in SNR or in their number of speakers."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import special
from torch import Tensor

from airfl.link import quick
from airfl.link.stretch import Stretch
from airfl.phy.detection import BlockReceivers
from airfl.phy.fast import Sliced, slice_sums
from airfl.theory.detection import noise_std

_CACHED_SAMPLES = 2**18


class Mix(NamedTuple):
    """Each block's number of speakers and SNR, as the receiver knows them: (blocks,)."""

    speakers: NDArray[np.int_]
    snr_db: NDArray[np.float64]

    def states(self) -> NDArray[np.float64]:
        """Return a number for each block, equal where the receiver treats blocks alike."""
        return self.speakers * 1024 + self.snr_db.clip(-512, 511)

    def each(self, rule: Callable[[int, float], float]) -> NDArray[np.float64]:
        """Return `rule(speakers, snr_db)` for each block, and 1 where nobody speaks."""
        _, first, places = np.unique(self.states(), return_index=True, return_inverse=True)
        states = zip(self.speakers[first].tolist(), self.snr_db[first].tolist(), strict=True)
        return np.array([rule(count, snr) if count else 1.0 for count, snr in states])[places]

    def decided_total(
        self,
        samples: Iterable[Tensor],
        sliced: Sliced,
        detector: str,
        stretch: Stretch,
        dtype: torch.dtype,
    ) -> Tensor:
        """Return the assembled sum û, (n,), from each slot's noisy sums, which it overwrites."""
        rules = {
            width: [
                stretch.by_value(part, dtype) for part in BlockReceivers.of(width, *self, detector)
            ]
            for width in set(sliced.slices)
        }
        total = torch.zeros_like(sliced.indices[0], dtype=dtype)
        for own, (shift, width) in zip(samples, sliced.places, strict=True):
            total.add_(BlockReceivers.decide(own, *rules[width]), alpha=1 << shift)
        return total

    def received_total(
        self,
        sliced: Sliced,
        detector: str,
        stretch: Stretch,
        dtype: torch.dtype,
        generator: torch.Generator,
    ) -> Tensor:
        """Return û, (n,), as `quick.received_total` does: for perfect inversion, on the CPU."""
        indices = stretch.by_block(stretch.muted(sliced.indices))
        flat, span = indices.flatten(1), stretch.span
        total = quick.exact_total(flat, sliced.slices, dtype)
        if np.isinf(stretch.snr_db).all():
            return total[: stretch.values]
        out = total.numpy().reshape(-1, span)
        for width, shifts in quick.runs(sliced.slices, sliced.slices):
            rules = BlockReceivers.of(width, *self, detector)
            sigmas = noise_std(width, 0) * 10 ** (-stretch.snr_db / 20)
            margins = rules.margins() / sigmas
            quiet = margins > quick.SPARSE_MARGIN
            laws = np.stack([sigmas, *rules], dtype=out.dtype)[..., None]
            noisy, count = np.flatnonzero(~quiet), math.ceil(_CACHED_SAMPLES / (len(shifts) * span))
            for first in range(0, len(noisy), count):
                own = noisy[first : first + count]
                sent = indices.numpy().take(own, axis=1)
                out[own] += _errors(sent, shifts, laws[:, own], generator)
            chances, rng = special.erfc(margins / math.sqrt(2)) * quiet, quick.rng_from(generator)
            columns, slots = np.divmod(_hits(chances, len(shifts) * span, rng), len(shifts))
            blocks = columns // span
            top, shrinkage, offset = (torch.from_numpy(part[blocks]) for part in rules)
            decide = partial(rules.decide, top=top, shrinkage=shrinkage, offset=offset)
            noise = quick.tails(chances[blocks], rng) * sigmas[blocks]
            quick.add_rare_errors(total, flat, shifts, slots, columns, noise, decide)
        return total[: stretch.values]


def _errors(
    indices: np.ndarray, shifts: range, laws: np.ndarray, generator: torch.Generator
) -> np.ndarray:
    """Draw all noise on (clients, blocks, span), and return the error in û, (blocks, span).

    `laws`, (4, blocks, 1), holds the noise's deviation and then each block's rule.
    """
    sums, (sigma, *rule) = slice_sums(indices, shifts).astype(laws.dtype), laws
    samples = torch.from_numpy(np.empty_like(sums)).normal_(generator=generator).numpy()
    samples *= sigma
    samples += sums
    errors = BlockReceivers.decide(*map(torch.from_numpy, (samples, *rule))).numpy()
    errors -= sums
    return np.asarray(np.einsum("l,lbn->bn", np.exp2(shifts, dtype=errors.dtype), errors))


def _hits(chances: NDArray[np.float64], trials: int, rng: np.random.Generator) -> NDArray[np.int_]:
    """Return which trials succeed, of `trials` at each chance, laid end to end.

    Poisson points at a rate of −ln(1 − p) a trial meet each one, independently, with chance p.
    """
    counts = rng.poisson(-trials * np.log1p(-chances))
    starts = np.repeat(trials * np.arange(len(chances)), counts)
    points = np.sort(starts + rng.integers(trials, size=len(starts)))
    return points[np.diff(points, prepend=-1) > 0]
