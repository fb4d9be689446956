"""Examples as a reader finds them, and the rules that all readers share."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

MAX_ENTRIES = 2**31  # 8 GiB as float32: data sets are held in memory

A_FIFTH = "a fifth of the examples, held out"

_SPLIT_WORDS = {
    **dict.fromkeys(("train", "training", "trainset", "trainingset"), "train"),
    **dict.fromkeys(("test", "testing", "testset", "holdout"), "test"),
    **dict.fromkeys(("val", "valid", "validation", "valset", "dev", "eval", "evaluation"), "val"),
}

Part = TypeVar("Part")


@dataclass(frozen=True)
class Examples:
    """Inputs (n, ...) and their labels (n, ...), in the user's order and under the user's name."""

    name: str
    x: np.ndarray
    y: np.ndarray


@dataclass
class Source:
    """What was read. `notes` says what was passed over or assumed."""

    train: Examples
    test: Examples | None = None
    notes: list[str] = field(default_factory=list)
    images: bool = False  # from image files, as (n, height, width[, channels]) from 0 to 255
    owners: np.ndarray | None = None  # each training example's client


@dataclass(frozen=True)
class Columns:
    """What the settings say of a table's columns, beside its label."""

    client: str | None = None
    drop: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    decimal_mark: str | None = None


def held_out(count: int, share: float = 0.2, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices that stay, and those of the `share` that is held out."""
    order = np.random.default_rng(seed).permutation(count)
    held, rest = np.split(order, [int(count * share + 1e-9)])
    if not len(held):
        raise ValueError(f"{count} examples are too few to hold out {share:.0%} of them")
    return rest, held


def words(name: str) -> list[str]:
    """Return the lower-case words of a name such as `trainImages` or `X_test2`."""
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def split_of(name: str) -> str | None:
    """Return "train", "test" or "val" if `name` says that it is one of them."""
    return next((_SPLIT_WORDS[word] for word in words(name) if word in _SPLIT_WORDS), None)


def by_split(names: Iterable[str], where: object) -> dict[str, str]:
    """Map each split to the one of `names` that stands for it."""
    found: dict[str, str] = {}
    for name in names:
        if (split := split_of(name)) and found.setdefault(split, name) != name:
            raise ValueError(f"{where} has two {split} splits, {found[split]!r} and {name!r}")
    return found


def held_split(
    parts: Mapping[str, Part], names: Mapping[str, str], notes: list[str]
) -> Part | None:
    """Return the split to test on: the test split, or else the validation split."""
    if "test" in parts and "val" in parts:
        notes.append(f"The validation split {names['val']} is not used.")
    return parts.get("test", parts.get("val"))


def check_size(what: object, values: int, cure: str = "") -> None:
    """Refuse a data set that is too large to hold."""
    if values > MAX_ENTRIES:
        raise ValueError(f"{what} holds {values:,} values, over the limit of {MAX_ENTRIES:,}{cure}")
