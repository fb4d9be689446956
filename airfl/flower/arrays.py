"""Flower's serialized arrays, read in place so that replies are not held twice in memory."""

import copy
import io
import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, RecordDict
from numpy.lib import format as npy

Arrays = dict[str, np.ndarray]

_VERSION_1 = npy.magic(1, 0)


def view_array(data: bytes) -> np.ndarray:
    """Return the array in `.npy` bytes, as a read-only view where the format allows."""
    if not data.startswith(_VERSION_1):
        return npy.read_array(io.BytesIO(data), allow_pickle=False)
    start = len(_VERSION_1) + 2 + int.from_bytes(data[8:10], "little")
    shape, fortran, dtype = _header(data[len(_VERSION_1) : start])
    flat = np.frombuffer(data, dtype, math.prod(shape), start)
    return flat.reshape(shape, order="F" if fortran else "C")


def to_arrays(record: Mapping[str, Array]) -> Arrays:
    """Return read-only views of a record's arrays."""
    return {key: view_array(array.data) for key, array in record.items()}


def to_bytes(array: np.ndarray) -> bytes:
    """Serialize an array to the bytes that Flower would, with one copy in place of three."""
    return b"".join([_preamble(array.shape, array.dtype), np.ascontiguousarray(array).data])


def to_record(arrays: Arrays) -> ArrayRecord:
    """Return arrays as Flower's record. Its constructors would check and copy each one twice."""
    record = ArrayRecord()
    for key, array in arrays.items():
        record[key] = own = object.__new__(Array)
        vars(own).update(vars(_empty(array.shape, array.dtype)), data=to_bytes(array))
    return record


def records_of(content: RecordDict, kind: type) -> dict[str, Any]:
    """Return a message's records of one kind. Flower's own views check each anew."""
    return {name: record for name, record in content.items() if isinstance(record, kind)}


def shapes(arrays: Arrays) -> dict[str, tuple[int, ...]]:
    """Return the shape of each array."""
    return {key: array.shape for key, array in arrays.items()}


def copied(record: Any) -> Any:
    """Return a record of any kind that can be changed without touching `record`."""
    # An Array's bytes cannot change, so its copy shares them.
    return type(record)({key: copy.copy(value) for key, value in record.items()})


@lru_cache(maxsize=4096)
def _empty(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return Array(str(dtype), shape, "numpy.ndarray", b"")


@lru_cache(maxsize=4096)
def _preamble(shape: tuple[int, ...], dtype: np.dtype) -> bytes:
    buffer = io.BytesIO()
    header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    npy.write_array_header_1_0(buffer, header)
    return buffer.getvalue()


@lru_cache(maxsize=4096)
def _header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    return npy.read_array_header_1_0(io.BytesIO(header))
