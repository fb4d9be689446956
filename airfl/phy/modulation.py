"""Square QAM: two consecutive values ride on the I and Q branches of one symbol."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from airfl import _checks
from airfl.phy.slicing import check_slots


def pack(values: Tensor) -> Tensor:
    """Pair real (..., values) into complex (..., ⌈values/2⌉). An odd tail leaves Q at zero."""
    if values.shape[-1] % 2:
        values = torch.nn.functional.pad(values, (0, 1))
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    return torch.complex(values[..., 0::2], values[..., 1::2])


def unpack(symbols: Tensor, values: int | None = None) -> Tensor:
    """Undo `pack`: complex (..., pairs) gives real (..., values), by default 2·pairs."""
    pairs = symbols.shape[-1]
    if values is not None:
        _checks.whole("values", values, 2 * pairs - 1, 2 * pairs)
    return torch.view_as_real(symbols).flatten(-2)[..., :values]


def spacing(width: int) -> float:
    """Return d = √(6/(4^b − 1)), the spacing of 4^b-QAM with unit mean power."""
    return math.sqrt(6 / (4**width - 1))


def modulate(
    sliced: Tensor,
    slices: Sequence[int],
    powers: Sequence[float] | None = None,
    *,
    dtype: torch.dtype = torch.float32,
) -> Tensor:
    """Map sliced integers to QAM: each branch is (q − (2^b − 1)/2)·d·√power.

    Integers (..., slots, values) give complex (..., slots, ⌈values/2⌉), with `dtype` for each
    branch. `powers` holds each slot's mean power on uniform data, 1 by default.
    """
    centres, spacings = _constellations("sliced", sliced, slices, powers, dtype)
    return pack((sliced.to(dtype) - centres).mul_(spacings))


def demodulate(
    received: Tensor,
    slices: Sequence[int],
    clients: int,
    powers: Sequence[float] | None = None,
    *,
    values: int | None = None,
) -> Tensor:
    """Return r/(d·√power) + (2^b − 1)·K/2: each branch as a noisy slice sum, in lattice steps.

    Complex (..., slots, pairs) gives real (..., slots, values).
    """
    branches = unpack(received, values)
    centres, spacings = _constellations("received", branches, slices, powers, branches.dtype)
    return (branches / spacings).add_(centres * _checks.client_count(clients))


def slot_powers(slices: Sequence[int], powers: Sequence[float] | None) -> list[float]:
    """Return one checked power a slice."""
    if powers is None:
        return [1.0] * len(slices)
    if len(powers) != len(slices):
        raise ValueError(f"powers must have size {len(slices)} (got {len(powers)})")
    return [_checks.positive("powers", power) for power in powers]


def _constellations(
    name: str,
    rows: Tensor,
    slices: Sequence[int],
    powers: Sequence[float] | None,
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor]:
    slices = _checks.slice_widths(slices)
    check_slots(name, rows, slices)
    table = [
        [((1 << width) - 1) / 2, spacing(width) * math.sqrt(power)]
        for width, power in zip(slices, slot_powers(slices, powers), strict=True)
    ]
    columns = torch.tensor(table, dtype=dtype, device=rows.device)
    return columns[:, :1], columns[:, 1:]
