"""Read and check the arguments of `aggregate`."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from airfl import _checks
from airfl.scaling.values import ClientValues
from airfl.sums.result import Result

_FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


@dataclass(frozen=True)
class InputFormat:
    """How the caller's values were stored, so that the estimate can be returned alike."""

    shape: torch.Size
    dtype: torch.dtype
    numpy: bool
    device: torch.device

    def restore(self, result: Result) -> Result:
        """Return `result` with its flat estimate stored as the caller's values were."""
        value = result.value.to(self.dtype).view(self.shape)
        if value.numel() and not all(bound.isfinite() for bound in value.aminmax()):
            raise OverflowError(
                f"the estimate is not finite in {self.dtype}: use a wider dtype or smaller weights"
            )
        result = replace(result, value=value.to(self.device))
        if not self.numpy:
            return result
        arrays: dict[str, Any] = {
            name: field.numpy() for name, field in vars(result).items() if isinstance(field, Tensor)
        }
        return replace(result, **arrays)


def read_values(x: Any) -> tuple[ClientValues, InputFormat]:
    """Accept a (clients, ...) tensor or array, or a sequence of equal shapes, all finite."""
    if isinstance(x, Tensor | np.ndarray):
        if x.ndim < 2:
            raise ValueError(f"x must have shape (clients, values) (got {tuple(x.shape)})")
    elif isinstance(x, str) or not isinstance(x, Sequence):
        raise TypeError(f"x must be a tensor, an array or a list of them (got {type(x).__name__})")
    clients = _checks.whole("the number of clients in x", len(x), 1, _checks.MAX_CLIENTS)

    rows: Tensor | Callable[[int], Tensor]
    if isinstance(x, Sequence):
        tensors = [_floats(f"x[{client}]", row) for client, row in enumerate(x)]
        _check_alike(tensors)
        first = tensors[0]
        rows = _rows_of(tensors)
    else:
        matrix = _floats("x", x)
        first = matrix[0]
        rows = matrix.flatten(1)
    dtype = torch.promote_types(first.dtype, torch.float32)
    values = ClientValues(rows, clients, first.numel(), dtype, first.device)
    _check_finite(values)
    is_numpy = not isinstance(x[0], Tensor)
    return values.with_float64(), InputFormat(first.shape, first.dtype, is_numpy, first.device)


def read_weights(weights: Any, clients: int) -> Tensor:
    """Return (clients,) weights in float64 on the CPU; ones for None."""
    if weights is None:
        return torch.ones(clients, dtype=torch.float64, device="cpu")
    listed = weights.tolist() if isinstance(weights, Tensor | np.ndarray) else weights
    if isinstance(listed, str) or not isinstance(listed, Sequence):
        raise TypeError(f"weights must hold one number a client (got {weights!r})")
    if len(listed) != clients:
        raise ValueError(f"weights must have size {clients} (got {len(listed)})")
    checked = [_checks.number(f"weights[{k}]", weight, 0) for k, weight in enumerate(listed)]
    return torch.tensor(checked, dtype=torch.float64, device="cpu")


def read_ids(clients: Any, count: int) -> list[Hashable]:
    """Return one distinct id a client, as plain numbers or text."""
    listed = clients.tolist() if isinstance(clients, Tensor | np.ndarray) else clients
    if isinstance(listed, str) or not isinstance(listed, Sequence) or len(listed) != count:
        raise ValueError(f"clients must hold {count} ids, one for each row of x (got {clients!r})")
    ids = [client.item() if hasattr(client, "item") else client for client in listed]
    repeated, times = Counter(ids).most_common(1)[0]
    if times > 1:
        raise ValueError(f"clients must be distinct (got {repeated!r} twice)")
    return ids


def read_shapes(shapes: Sequence[Sequence[int]], size: int) -> dict[str, tuple[int, ...]]:
    """Return the shapes of the arrays in an update of `size` values, named "0", "1", …"""
    named = {str(index): tuple(map(int, shape)) for index, shape in enumerate(shapes)}
    if sum(math.prod(shape) for shape in named.values()) != size:
        raise ValueError(f"shapes must hold the {size} values of an update (got {shapes})")
    return named


def check_reports(reports: Any, count: int) -> None:
    """Refuse anything but None, or one dict of metrics a client."""
    if reports is None:
        return
    if len(reports) != count or not all(isinstance(report, Mapping) for report in reports):
        raise ValueError(f"reports must hold {count} dicts, one for each row of x")


def read_seed(seed: object) -> np.random.SeedSequence:
    """Return the root of all randomness: from an int, a torch generator, or fresh entropy."""
    if isinstance(seed, torch.Generator):
        seed = int(torch.randint(2**62, (), generator=seed, device=seed.device))
    if seed is None:
        return np.random.SeedSequence()
    return np.random.SeedSequence(_checks.whole("seed", seed, 0, _checks.MAX_SEED))


def view_as_tensor(array: np.ndarray) -> Tensor:
    """View an array that will only be read, copying only what torch cannot view."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # torch warns of read-only arrays
        return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), "C"))


def _floats(name: str, data: Any) -> Tensor:
    if not isinstance(data, Tensor):
        typed = isinstance(data, np.generic | np.ndarray)
        try:
            data = view_as_tensor(np.asarray(data, dtype=None if typed else float))
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be an array of real numbers ({error})") from None
    if data.dtype not in _FLOATS:
        raise TypeError(f"{name} must be real floating point (got {data.dtype})")
    tensor: Tensor = data.detach()
    return tensor


def _rows_of(tensors: list[Tensor]) -> Tensor | Callable[[int], Tensor]:
    """Return a (clients, values) view of tensors that follow each other in one block of memory.

    A protocol's updates lie so, and the view is quicker to read. For any others, return a function
    that gives one client's flat row.
    """
    first = tensors[0]
    size = first.numel()
    for client, tensor in enumerate(tensors):
        shares_memory = tensor.untyped_storage() is first.untyped_storage()
        is_next = tensor.storage_offset() == first.storage_offset() + client * size
        if not (shares_memory and is_next and tensor.is_contiguous()):
            return partial(_flat_row, tensors)
    return first.as_strided((len(tensors), size), (size, 1))


def _flat_row(tensors: list[Tensor], client: int) -> Tensor:
    return tensors[client].reshape(-1)


def _check_finite(values: ClientValues) -> None:
    if not values.size or values.bounds.isfinite().all():
        return
    client = int(torch.nonzero(~values.bounds.isfinite())[0, 0])
    row = values.row(client)
    entry = int(torch.nonzero(~row.isfinite())[0, 0])
    raise ValueError(f"x must be finite (got {float(row[entry])} in x[{client}], entry {entry})")


def _check_alike(tensors: list[Tensor]) -> None:
    def describe(tensor: Tensor) -> dict[str, object]:
        return {"shape": tuple(tensor.shape), "dtype": tensor.dtype, "device": tensor.device}

    first = describe(tensors[0])
    for client, tensor in enumerate(tensors):
        for what, value in describe(tensor).items():
            if value != first[what]:
                raise ValueError(
                    f"x[{client}] must have the {what} of x[0], {first[what]} (got {value})"
                )
