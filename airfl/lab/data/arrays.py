"""A user's arrays: in an .npz file, or given from Python."""

import math
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.lib import format as npy
from PIL import Image

from airfl.lab.data.source import Examples, Source, check_size, held_split, split_of, words
from airfl.lab.data.table import Table, table_of
from airfl.lab.seeding import seeded_globally

_ROLES = {
    **dict.fromkeys(("x", "image", "images", "imgs", "input", "inputs", "features", "data"), "x"),
    **dict.fromkeys(("y", "label", "labels", "target", "targets"), "y"),
}
_FORMS = (
    "a torch Dataset, a DataFrame, (x, y), (train, test), (x_train, y_train, x_test, y_test) "
    "or a dict of arrays"
)


@dataclass(frozen=True)
class GivenData:
    """A data set that came from Python. It is copied once, so that workers all get the same."""

    source: Source | Table = field(compare=False, repr=False)
    checksum: int

    def __str__(self) -> str:
        return f"<data from Python, {self.checksum:08x}>"


def read_npz(path: Path) -> Source:
    """Read arrays named like x_train, y_train, x_test and y_test, or x and y."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = {name.removesuffix(".npy"): name for name in archive.namelist()}
            pairs, notes = _pairs(members)
            used = [key for pair in pairs if pair for key in pair]
            sizes = [_size(archive, members[key]) for key in used]
            check_size("it", max(sum(sizes[0::2]), sum(sizes[1::2])))
            return _source(pairs, notes, lambda key: npy.read_array(archive.open(members[key])))
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"cannot use {path} as an .npz data set: {error}") from None


def given(data: Any) -> GivenData:
    """Read torch Datasets or arrays. Random transforms are applied once, from a fixed seed."""
    if table := table_of(data):
        return GivenData(table, table.checksum())
    if isinstance(data, Mapping) and not any(_role(str(key)) for key in data):
        parts = {split_of(str(key)): item for key, item in data.items()}
        if "train" not in parts or None in parts:
            raise ValueError(f"dataset must have keys such as train and test (got {list(data)})")
        notes: list[str] = []
        held = held_split({str(k): v for k, v in parts.items()}, {"val": "val"}, notes)
        test = None if held is None else _examples("the given test set", held)
        source = Source(_examples("the given data", parts["train"]), test, notes)
    elif isinstance(data, Mapping):
        source = _source(*_pairs(data), lambda key: _array(data[key]))
    elif isinstance(data, tuple | list) and len(data) == 4 and all(map(_is_array, data)):
        return given(dict(zip(("x_train", "y_train", "x_test", "y_test"), data, strict=True)))
    elif isinstance(data, tuple | list) and len(data) == 2 and not _is_array(data[0]):
        return given({"train": data[0], "test": data[1]})
    else:
        source = Source(_examples("the given data", data))
    checksum = 0
    for part in filter(None, (source.train, source.test)):
        for array in (part.x, part.y):
            checksum = zlib.crc32(np.ascontiguousarray(array).tobytes(), checksum)
    return GivenData(source, checksum)


def _role(key: str) -> tuple[str, str | None] | None:
    """Return ("x" or "y", the split) for the name of an array."""
    spaced = re.sub(r"(?i)^([xy])(?=train|test|val)|(?<=train|.test)([xy])$", r"_\1\2_", key)
    spaced = spaced if len(words(key)) == 1 else key
    roles = {_ROLES[word] for word in words(spaced) if word in _ROLES}
    plain = all(word in _ROLES or split_of(word) or word == "set" for word in words(spaced))
    return (max(roles), split_of(spaced)) if roles and plain else None


def _pairs(keys: Iterable[str]) -> tuple[list[tuple[str, str] | None], list[str]]:
    """Return the keys of x and y to train on and to test on, and notes on the rest."""
    keys = list(keys)
    found: dict[str | None, dict[str, str]] = {}
    for key in keys:
        if (role := _role(key)) and found.setdefault(role[1], {}).setdefault(role[0], key) != key:
            raise ValueError(f"{found[role[1]][role[0]]} and {key} seem to hold the same thing")
    train = found.get("train", found.get(None, {}))
    if len(train) != 2 or any("x" not in pair for split, pair in found.items() if split):
        raise ValueError(
            "it must hold x_train, y_train, x_test and y_test, or x and y "
            f"(got {', '.join(keys) or 'nothing'})"
        )
    labelled = (found.get(split, {}) for split in ("test", "val"))
    held = next((pair for pair in labelled if len(pair) == 2), None)
    pairs = [(pair["x"], pair["y"]) if pair else None for pair in (train, held)]
    unused = [key for key in keys if key not in (*train.values(), *(held or {}).values())]
    return pairs, [f"Not used: {', '.join(unused)}."] if unused else []


def _source(
    pairs: Sequence[tuple[str, str] | None], notes: list[str], read: Callable[[str], np.ndarray]
) -> Source:
    train, test = (pair and Examples(pair[0], read(pair[0]), read(pair[1])) for pair in pairs)
    assert train is not None
    return Source(train, test, notes)


def _size(archive: zipfile.ZipFile, member: str) -> int:
    """Return an array's number of values from its header, without unpacking it."""
    with archive.open(member) as file:
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise ValueError(
            f"{member} holds Python objects, which are not safe to load; save labels with "
            ".astype(str), and inputs with .astype(float)"
        )
    return math.prod(shape) * math.ceil(dtype.itemsize / 8)


def _is_array(item: Any) -> bool:
    if isinstance(item, list):  # nested lists of numbers, but not a list of (x, y)
        return bool(item) and not isinstance(item[0], tuple) and not hasattr(item[0], "shape")
    return hasattr(item, "shape") and not isinstance(item, torch.utils.data.Dataset)


def _array(item: Any) -> np.ndarray:
    if isinstance(item, torch.Tensor):
        item = (item.float() if item.dtype == torch.bfloat16 else item).detach().cpu().numpy()
    elif isinstance(item, Image.Image) and item.mode == "P":
        item = item.convert("RGB")
    array = np.array(item)
    return np.array(array.tolist()) if array.dtype.hasobject else array


def _examples(name: str, data: Any) -> Examples:
    if isinstance(data, tuple | list) and len(data) == 2 and _is_array(data[0]):
        check_size(name, math.prod(getattr(data[0], "shape", ())))
        return Examples(name, _array(data[0]), _array(data[1]))
    indexed = isinstance(data, list | torch.utils.data.Dataset)
    if not indexed or not hasattr(data, "__len__") or not len(data):
        raise TypeError(f"dataset must be a name, a path, {_FORMS} (got {type(data).__name__})")
    xs: list[np.ndarray] = []
    ys: list[np.ndarray] = []
    with seeded_globally(0):
        for index in range(len(data)):
            item = data[index]
            if not isinstance(item, tuple | list) or len(item) != 2:
                raise TypeError(f"example {index} of {name} must be a pair, (input, label)")
            xs.append(_array(item[0]))
            ys.append(_array(item[1]))
            check_size(name, len(data) * xs[0].size)
            if xs[-1].shape != xs[0].shape or ys[-1].shape != ys[0].shape:
                raise ValueError(
                    f"example {index} of {name} must have the shapes of the first, "
                    f"{xs[0].shape} and {ys[0].shape} (got {xs[-1].shape} and {ys[-1].shape})"
                )
    return Examples(name, np.stack(xs), np.stack(ys))
