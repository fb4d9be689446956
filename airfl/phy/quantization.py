"""Uniform quantization, and its inverse for a sum of indices."""

import torch
from torch import Tensor

from airfl import _checks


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

    `x` is finite and has any shape; the result has that shape and `dtype`. With a `generator`,
    rounding is stochastic, and unbiased from the lowest level, low + Δ/2, to the highest.
    """
    step = _step(bits, low, high)
    if torch.iinfo(dtype).max < (1 << bits) - 1:
        raise ValueError(f"dtype must hold {bits} bits (got {dtype})")
    if bits > 16 and x.device.type == "mps":  # which has no float64
        return quantize(x.cpu(), bits, low, high, generator=generator, dtype=dtype).to(x.device)
    x = x.to(torch.float64 if bits > 16 or x.dtype == torch.float64 else torch.float32)
    # Counting from the centre keeps small values on their own side of the middle boundary.
    centre = (low + high) / 2
    scaled = (x - centre).div_(step) if centre else x / step
    if generator is not None:
        scaled += torch.empty_like(scaled).uniform_(-0.5, 0.5, generator=generator)
    half = 1 << (bits - 1)
    scaled.floor_().clamp_(-half, half - 1)
    if dtype == torch.uint8:  # seven times faster by way of int16; the offset undoes the wrap
        return scaled.short().to(dtype).add_(half)
    return scaled.add_(half).to(dtype)


def dequantize(
    index_sum: Tensor, bits: int, low: float = -1.0, high: float = 1.0, clients: int = 1
) -> Tensor:
    """Return ŷ = û·Δ + (Δ/2 + low)·K, for a sum û of K clients' indices, of any shape.

    Integers give float64, where the device has it; floats keep their dtype.
    """
    own = index_sum.dtype
    if not own.is_floating_point:
        own = torch.float32 if index_sum.device.type == "mps" else torch.float64
    return dequantize_in_place(index_sum.to(own, copy=True), bits, low, high, clients)


def dequantize_in_place(sums: Tensor, bits: int, low: float, high: float, clients: int) -> Tensor:
    """`dequantize`, for floats that may be overwritten."""
    step = _step(bits, low, high)
    sums.sub_(((1 << bits) - 1) * _checks.client_count(clients) / 2).mul_(step)
    return sums.add_(clients * (low + high) / 2) if low + high else sums


def _step(bits: int, low: float, high: float) -> float:
    if _checks.number("high", high) <= _checks.number("low", low):
        raise ValueError(f"high must be above low (got low={low}, high={high})")
    return (high - low) / (1 << _checks.whole("bits", bits, 1, _checks.MAX_BITS))
