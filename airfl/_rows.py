"""Large matrices: room for them, and work on a few of their rows at a time."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

_GROUP_ENTRIES = 3 * 2**18
_CACHED_ENTRIES = 2**17  # one thread gains more from its cache than it loses to further calls
_DEVICE_ENTRIES = 2**24  # 64 MB of float32
_CACHE_LINE = 64  # bytes


def piece_entries(on_cpu: int, device: torch.device) -> int:
    """Return how many entries to work on at a time. `on_cpu` is what suits the processor's cache.

    A GPU gains nothing from small pieces, and takes microseconds to start each call.
    """
    return on_cpu if device.type == "cpu" else _DEVICE_ENTRIES


def by_rows(
    function: Callable[..., Tensor],
    *matrices: Tensor,
    out: Tensor | None = None,
    few_calls: bool = False,
) -> Tensor:
    """Return `function(*matrices)`, for a function that treats each row on its own.

    `out`, which may be one of the matrices, is storage that the result may use. `few_calls` is
    for a function that is costly to start, such as an FFT.
    """
    clients, values = matrices[0].shape
    prefers_large_groups = few_calls or torch.get_num_threads() > 1
    entries = _GROUP_ENTRIES if prefers_large_groups else _CACHED_ENTRIES
    count = max(1, piece_entries(entries, matrices[0].device) // max(values, 1))
    if count >= clients:
        return function(*matrices)
    for first in range(0, clients, count):
        part = function(*(matrix[first : first + count] for matrix in matrices))
        if out is None:
            out = part.new_empty(clients, *part.shape[1:])
        out[first : first + count] = part
    assert out is not None
    return out


def is_finite(values: Tensor) -> bool:
    """Return whether all values are finite. Their sum is the quicker test, but may overflow."""
    return bool(values.sum().isfinite() or values.isfinite().all())


def zeros(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return a large tensor. NumPy asks for huge pages, which are several times quicker to fill."""
    if not _is_large(shape, dtype, device):
        return torch.zeros(shape, dtype=dtype, device=device)
    return _from_numpy(np.zeros, shape, dtype)


def empty(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """`zeros`, not cleared, for a tensor of which every entry is about to be written."""
    if not _is_large(shape, dtype, device):
        return torch.empty(shape, dtype=dtype, device=device)
    return _from_numpy(np.empty, shape, dtype)


def _from_numpy(
    allocate: Callable[..., np.ndarray], shape: tuple[int, ...], dtype: torch.dtype
) -> Tensor:
    """Return NumPy's memory, from the start of a cache line, where torch's own would start."""
    size = math.prod(shape) * dtype.itemsize
    memory = allocate(size + _CACHE_LINE, np.uint8)
    first = -memory.ctypes.data % _CACHE_LINE
    return torch.from_numpy(memory[first : first + size]).view(dtype).view(shape)


def _is_large(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> bool:
    return device.type == "cpu" and math.prod(shape) * dtype.itemsize >= 2**22
