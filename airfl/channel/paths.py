"""`Paths`: the channel before any power control, and without path loss."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from airfl.channel.allocation import Complexes, Floats


@dataclass(frozen=True)
class Paths:
    """Each client's complex gain h in each block, and the estimate ĥ of it.

    On a grid, h changes within a block: at data symbol t it is Σ_q in_use[q]·course[:, q, t].
    """

    at_pilot: Complexes  # (clients, blocks, antennas)
    estimates: Complexes
    in_use: Complexes  # (nodes, clients, blocks, antennas)
    mean: Callable[[], Floats]  # E|h|², (clients,)
    course: Complexes | None = None  # (clients, nodes, symbols)
    # From what each client sends and what arrives of it, to what it leaks: all (clients, blocks).
    leakage: Callable[[Floats, Floats], Floats] | None = None
    sharing: NDArray[np.int_] | None = None  # (blocks,): the block whose combiner each one uses


def complex_normal(shape: tuple[int, ...], rng: Generator) -> Complexes:
    """Draw CN(0, 1)."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] * math.sqrt(0.5)
