"""Data given from Python: arrays, DataFrames and Datasets, alone, by split or by client."""

import math
import warnings
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch

from airfl.lab.data import items
from airfl.lab.data.array_names import ArrayNames, array_names, role_of
from airfl.lab.data.source import Examples, Source, check_size, listed
from airfl.lab.data.splits import Parts, parts_of, split_of
from airfl.lab.data.table import Table, joined

_FORMS = (
    "a torch Dataset, a Hugging Face Dataset, a DataFrame, (x, y), (train, test), four arrays, "
    "or a dict of arrays, of splits or of clients"
)
_FOUR_ARRAYS = ("x_train", "y_train", "x_test", "y_test")


@dataclass(frozen=True)
class GivenData:
    """A data set that came from Python. It is copied once, so that workers all get the same."""

    source: Source | Table = field(compare=False, repr=False)
    checksum: int

    def __str__(self) -> str:
        return f"<data from Python, {self.checksum:08x}>"


def given(data: Any) -> GivenData:
    """Read data in any of the forms that `dataset` takes in Python."""
    found = _read(data)
    if isinstance(found, Table):
        return GivenData(found, found.checksum())
    arrays = [found.train.x, found.train.y]
    if found.test:
        arrays += [found.test.x, found.test.y]
    if found.owners is not None:
        arrays.append(found.owners)
    checksum = 0
    for array in arrays:
        checksum = zlib.crc32(np.ascontiguousarray(array).tobytes(), checksum)
    return GivenData(found, checksum)


def _read(data: Any) -> Source | Table:
    if isinstance(data, Mapping):
        return _read_dict(_flattened(data))
    if _is_tabular(data):
        return _table("the given table", data)
    if isinstance(data, tuple | list) and len(data) == 4 and all(map(_is_array, data)):
        return _read_four(_in_our_order(data))
    if isinstance(data, tuple | list) and len(data) == 2:
        if _is_frame_with_labels(data):
            return _table("the given table", data)
        if _is_train_and_test(*data):
            return _read_parts({"train": data[0], "test": data[1]})
    notes: list[str] = []
    return Source(_examples("the given data", data, notes), None, notes)


def _flattened(data: Mapping[Any, Any]) -> dict[str, Any]:
    """Return {"north": {"train": a}} as {"north/train": a}."""
    flat = {}
    for key, value in data.items():
        if isinstance(value, Mapping):
            flat.update({f"{key}/{inner}": part for inner, part in value.items()})
        else:
            flat[str(key)] = value
    return flat


def _read_dict(data: dict[str, Any]) -> Source | Table:
    """Keys name arrays, as x_train does, or else whole splits and clients."""
    roles = set(map(role_of, data))
    holds_data_sets = all(_is_tabular(part) or not _is_array(part) for part in data.values())
    if not {"x", "y"} <= roles and holds_data_sets:
        return _read_parts(data)
    names = array_names(data)
    x_train, y_train = (data[key] for key in names.train)
    if split_of(names.train[0]) and _is_frame_with_labels((x_train, y_train)):
        return _read([data[key] for pair in names.pairs() for key in pair])
    if names.test:
        x_test = names.test[0]
        data = data | {x_test: _with_columns_of(x_train, data[x_test])}
    return _source_of(names, data)


def _source_of(names: ArrayNames, arrays: Mapping[str, Any]) -> Source:
    for x, y in names.pairs():
        _warn_of_other_order(arrays[x], arrays[y])
    return names.source(lambda key: items.as_array(arrays[key]))


def _warn_of_other_order(x: Any, y: Any) -> None:
    """Rows are paired by their position, where pandas would pair them by their index."""
    if not all(isinstance(part, pd.DataFrame | pd.Series) for part in (x, y)):
        return
    if not x.index.equals(y.index) and set(x.index) == set(y.index):
        warnings.warn(
            "The inputs and their labels have the same index in different orders, and are paired "
            "by position. To pair them by index, pass y.loc[x.index]",
            stacklevel=2,
        )


def _in_our_order(arrays: Sequence[Any]) -> Sequence[Any]:
    """Return x_train, y_train, x_test, y_test; train_test_split has the middle two swapped."""
    first, second, third, fourth = arrays
    swapped = [first, third, second, fourth]
    if not _fit_together(swapped):
        return arrays
    if not _fit_together(arrays):
        return swapped
    warnings.warn(
        "The four arrays have one shape, and are read as x_train, y_train, x_test, y_test. "
        "train_test_split has another order: name them in a dict",
        stacklevel=2,
    )
    return arrays


def _fit_together(arrays: Sequence[Any]) -> bool:
    """Return whether the shapes suit the order x_train, y_train, x_test, y_test."""
    x_train, y_train, x_test, y_test = (tuple(np.shape(array)) for array in arrays)
    a_label_each = x_train[:1] == y_train[:1] and x_test[:1] == y_test[:1]
    return a_label_each and x_train[1:] == x_test[1:] and y_train[1:] == y_test[1:]


def _read_four(arrays: Sequence[Any]) -> Source | Table:
    train, test = tuple(arrays[:2]), tuple(arrays[2:])
    if _is_frame_with_labels(train) and _is_frame_with_labels(test):
        tables = {
            "train": _table("the given table", train),
            "test": _table("the given test set", test),
        }
        return joined("the given table", tables, parts_of(tables, "dataset"))
    x_test = _with_columns_of(train[0], test[0])
    named = dict(zip(_FOUR_ARRAYS, (*train, x_test, test[1]), strict=True))
    return _source_of(array_names(named), named)


def _read_parts(data: dict[str, Any]) -> Source | Table:
    """Read a data set for each split, or for each client."""
    parts = parts_of(data, "dataset")
    used = {key: data[key] for key in (*parts.train, *parts.test)}
    by_client = len(parts.train) > 1
    if by_client and all(map(_is_frame_with_labels, used.values())):
        tabular = True
    else:
        tabular = all(map(_is_tabular, used.values()))
    whole = "the given table" if tabular else "the given data"
    names = {key: f"dataset[{key!r}]" for key in used}
    if not by_client:
        names = dict.fromkeys(used, "the given test set") | {parts.train[0]: whole}
    if tabular:
        return joined(whole, {key: _table(names[key], used[key]) for key in used}, parts)

    notes = list(parts.notes)
    first = used[parts.train[0]]
    examples = {
        key: _examples(names[key], _pair_with_columns_of(first, part), notes)
        for key, part in used.items()
    }
    return _joined_examples(examples, parts, notes)


def _joined_examples(examples: dict[str, Examples], parts: Parts, notes: list[str]) -> Source:
    train = [examples[key] for key in parts.train]
    test = [examples[key] for key in parts.test]
    if len(train) == 1:
        return Source(train[0], test[0] if test else None, notes)

    check_size("the given data", sum(part.x.size for part in train + test))
    for part in train + test:
        if len(part.x) != len(part.y) or part.x.shape[1:] != train[0].x.shape[1:]:
            raise ValueError(
                f"{part.name} must have a label for each example, and examples of the shape "
                f"{train[0].x.shape[1:]} (got {part.x.shape} and {part.y.shape})"
            )
    notes.append(f"There are {len(train)} clients, from 0 in the order {listed(parts.train)}.")
    return Source(
        train=_concatenated("the given data", train),
        test=_concatenated(listed(parts.test), test) if test else None,
        notes=notes,
        owners=np.repeat(np.arange(len(train)), [len(part.y) for part in train]),
    )


def _concatenated(name: str, parts: list[Examples]) -> Examples:
    x = np.concatenate([part.x for part in parts])
    y = np.concatenate([part.y for part in parts])
    return Examples(name, x, y)


def _table(name: str, data: Any) -> Table:
    """Read a DataFrame, a DataFrame with its labels, or a Hugging Face Dataset."""
    if isinstance(data, pd.DataFrame):
        return Table(name, data.rename(columns=str).copy())
    if items.is_hugging_face(data):
        return items.table_of_records(name, data)
    frame, labels = data
    _warn_of_other_order(frame, labels)
    return _table(name, frame.assign(label=np.asarray(labels)))


def _examples(name: str, data: Any, notes: list[str]) -> Examples:
    """Read (x, y), a torch Dataset or a list of pairs."""
    if _is_pair(data) and _is_array(data[0]):
        check_size(name, math.prod(getattr(data[0], "shape", ())))
        _warn_of_other_order(*data)
        return Examples(name, items.as_array(data[0]), items.as_array(data[1]))
    indexed = isinstance(data, list | torch.utils.data.Dataset) and hasattr(data, "__len__")
    if not indexed or not len(data):
        raise TypeError(f"dataset must be a name, a path, {_FORMS} (got {type(data).__name__})")
    return items.examples_of_pairs(name, data, notes)


def _with_columns_of(first: Any, other: Any) -> Any:
    """Return a DataFrame with its columns in the order of `first`'s, if they are the same."""
    if not (isinstance(first, pd.DataFrame) and isinstance(other, pd.DataFrame)):
        return other
    same_names = first.columns.is_unique and set(first) == set(other)
    return other[list(first)] if same_names else other


def _pair_with_columns_of(first: Any, other: Any) -> Any:
    if _is_pair(first) and _is_pair(other) and isinstance(other[0], pd.DataFrame):
        return _with_columns_of(first[0], other[0]), other[1]
    return other


def _is_pair(data: Any) -> bool:
    return isinstance(data, tuple | list) and len(data) == 2


def _is_tabular(data: Any) -> bool:
    return isinstance(data, pd.DataFrame) or items.is_hugging_face(data)


def _is_frame_with_labels(data: Any) -> bool:
    """Return whether `data` is a DataFrame of inputs, and one label for each of its rows."""
    if not _is_pair(data) or not isinstance(data[0], pd.DataFrame) or "label" in data[0]:
        return False
    frame, labels = data
    return not _is_tabular(labels) and np.ndim(labels) == 1 and len(labels) == len(frame)


def _is_train_and_test(first: Any, second: Any) -> bool:
    """Tell (train, test) from (x, y)."""
    if isinstance(first, pd.DataFrame) and isinstance(second, pd.DataFrame):
        return len(first) != len(second) or set(first) == set(second)
    return not _is_array(first)


def _is_array(item: Any) -> bool:
    if isinstance(item, list):  # nested lists of numbers, but not a list of (x, y)
        return bool(item) and not isinstance(item[0], tuple) and not hasattr(item[0], "shape")
    is_data_set = isinstance(item, torch.utils.data.Dataset) or items.is_hugging_face(item)
    return hasattr(item, "shape") and not is_data_set
