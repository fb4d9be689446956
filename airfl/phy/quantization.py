"""Uniform quantization, and its inverse for a sum of indices."""

import torch
from torch import Tensor

from airfl import _checks

_MOST_BITS_IN_FLOAT32 = 16


def quantize(
    x: Tensor,
    bits: int,
    low: float = -1.0,
    high: float = 1.0,
    *,
    generator: torch.Generator | None = None,
    dtype: torch.dtype = torch.int64,
) -> Tensor:
    """Return q = ⌊(x − low)/Δ⌋, clamped to 0 … 2^B − 1, with Δ = (high − low)/2^B.

    Parameters
    ----------
    x : tensor
        Finite values, of any shape.
    bits : int
        B, from 1 to 32.
    low, high : float
        The quantizer's range, in the units of `x`.
    generator : torch.Generator, optional
        With one, rounding is stochastic. It is then unbiased from the lowest level, low + Δ/2, to
        the highest.
    dtype : torch.dtype
        The integer type of the result.

    Returns
    -------
    tensor
        The indices q, in the shape of `x`.
    """
    step = _step(bits, low, high)
    if torch.iinfo(dtype).max < 2**bits - 1:
        raise ValueError(f"dtype must hold {bits} bits (got {dtype})")
    needs_float64 = bits > _MOST_BITS_IN_FLOAT32
    if needs_float64 and x.device.type == "mps":  # which has no float64
        return quantize(x.cpu(), bits, low, high, generator=generator, dtype=dtype).to(x.device)
    if needs_float64:
        x = x.double()
    elif x.dtype != torch.float64:
        x = x.float()

    # Counting from the centre keeps small values on their own side of the middle boundary.
    centre = (low + high) / 2
    steps = (x - centre).div_(step) if centre else x / step
    if generator is not None:
        steps += torch.empty_like(steps).uniform_(-0.5, 0.5, generator=generator)
    middle_index = 2 ** (bits - 1)
    steps.floor_().clamp_(-middle_index, middle_index - 1)
    if dtype == torch.uint8:  # several times faster by way of int8; the offset undoes the wrap
        return steps.to(torch.int8).view(dtype).add_(middle_index)
    return steps.add_(middle_index).to(dtype)


def dequantize(
    index_sum: Tensor, bits: int, low: float = -1.0, high: float = 1.0, clients: int = 1
) -> Tensor:
    """Return ŷ = û·Δ + (Δ/2 + low)·K: the sum of the levels that K clients' indices stand for.

    Parameters
    ----------
    index_sum : tensor
        û, a sum of indices or an estimate of one, of any shape.
    bits, low, high
        As given to `quantize`.
    clients : int
        K, the number of indices in the sum.

    Returns
    -------
    tensor
        ŷ, in the same shape. Integers give float64, where the device has it, and floats keep
        their dtype.
    """
    if index_sum.is_floating_point():
        dtype = index_sum.dtype
    elif index_sum.device.type == "mps":
        dtype = torch.float32
    else:
        dtype = torch.float64
    return dequantize_in_place(index_sum.to(dtype, copy=True), bits, low, high, clients)


def dequantize_in_place(sums: Tensor, bits: int, low: float, high: float, clients: int) -> Tensor:
    """`dequantize`, for floats that may be overwritten."""
    step = _step(bits, low, high)
    middle_sum = (2**bits - 1) * _checks.client_count(clients) / 2
    sums.sub_(middle_sum).mul_(step)
    if low + high:
        sums.add_(clients * (low + high) / 2)
    return sums


def _step(bits: int, low: float, high: float) -> float:
    """Return Δ = (high − low)/2^B."""
    if _checks.number("high", high) <= _checks.number("low", low):
        raise ValueError(f"high must be above low (got low={low}, high={high})")
    return (high - low) / 2 ** _checks.whole("bits", bits, 1, _checks.MAX_BITS)
