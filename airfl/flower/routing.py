"""Decide how each array of a model travels: over the air, exactly, or not at all."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from fractions import Fraction
from typing import Any

import numpy as np

from airfl.flower.arrays import Arrays
from airfl.sums.privacy import Unproved

_STATISTIC = re.compile(r"(?:running|moving)_(mean|var)")
_FLAG_BITS = 2  # for each array: whether the client changed it, and whether it is non-negative
_WEIGHT_BITS = 32


@dataclass(frozen=True)
class Sender:
    """One term of a weighted average. `client` says whose it is from round to round."""

    arrays: Arrays
    weight: float
    partition: int | None
    client: Hashable
    report: Mapping[str, Any]


@dataclass(frozen=True)
class Routes:
    """Keys by route, for one sum. An array that no client changed takes no route."""

    air: list[str]
    exact: list[str]
    integer: list[str]
    tied: dict[str, str]  # each copy, and the key that travels for it
    non_negative: list[str]
    side_bits: int  # of each client


def named(model: Arrays, patterns: Sequence[str], option: str) -> set[str]:
    """Return the keys that `patterns` match. A pattern that matches nothing is an error."""
    keys = set()
    for pattern in patterns:
        matches = {key for key in model if key == pattern or fnmatchcase(key, pattern)}
        if not matches:
            raise ValueError(
                f"{option}={pattern!r} matches none of the model's {len(model)} arrays, "
                f"whose names begin {list(model)[:5]}"
            )
        keys |= matches
    return keys


def statistics(model: Arrays) -> dict[str, str]:
    """Map the keys of normalization statistics to "mean" or "var".

    Where arrays have only positions, PyTorch's layout is recognized: two equal vectors, the
    second non-negative, followed by an integer counter.
    """
    if not all(key.isdigit() for key in model):
        return {key: match[1] for key in model if (match := _STATISTIC.search(key))}
    keys = list(model)
    found: dict[str, str] = {}
    for mean, variance, counter in zip(keys, keys[1:], keys[2:], strict=False):
        if (
            model[counter].ndim == 0
            and model[counter].dtype.kind in "iu"
            and model[variance].ndim == 1
            and model[variance].dtype.kind == "f"
            and model[mean].shape == model[variance].shape
            and (model[variance] >= 0).all()
        ):
            found |= {mean: "mean", variance: "var"}
    return found


def route(
    base: Arrays, senders: Sequence[Sender], exact: set[str], known: dict[str, str]
) -> Routes:
    """Sort arrays by how they differ from `base`. `known` holds the model's `statistics`.

    Running statistics go exactly: they move far more than weights do, so they would set the
    shared scale, and noise could make a variance negative. Infinity has no update to send.
    """
    air, precise, integer, tied = [], [], [], {}
    alike: dict[Hashable, list[str]] = {}
    for key, array in base.items():
        sent = [sender.arrays[key] for sender in senders]
        finite = bool(np.isfinite(array).all())
        if all(np.array_equal(local, array, equal_nan=not finite) for local in sent):
            continue
        whole = all(local.dtype.kind in "biu" for local in sent)
        if whole and array.dtype.kind in "biu":
            integer.append(key)
        elif whole or not finite or key in exact or key in known:
            precise.append(key)
        else:
            others = alike.setdefault((array.shape, array.dtype, sent[0].flat[0]), [])
            models = (base, *(sender.arrays for sender in senders))
            ties = [o for o in others if all(np.array_equal(m[o], m[key]) for m in models)]
            if ties:
                tied[key] = ties[0]
            else:
                others.append(key)
                air.append(key)
    non_negative = [key for key, kind in known.items() if kind == "var" and key in base]
    if not known:  # any vector that has only ever been positive might be a variance
        changed = (*air, *precise, *tied)
        non_negative = [key for key in changed if _stays_positive(key, base, senders)]
    reliable = 8 * sum(senders[0].arrays[key].nbytes for key in precise + integer)
    side_bits = reliable + _FLAG_BITS * len(base) + _WEIGHT_BITS
    return Routes(air, precise, integer, tied, non_negative, side_bits)


def private_route(
    base: Arrays, senders: Sequence[Sender], exact: set[str], known: dict[str, str]
) -> Routes:
    """Send every array that can go over the air: which of them changed would itself tell."""
    kept = [
        k
        for k, a in base.items()
        if k in exact or k in known or a.dtype.kind not in "fc" or not np.isfinite(a).all()
    ]
    changed = route({key: base[key] for key in kept}, senders, set(kept), known)
    for key in changed.exact + changed.integer:
        raise Unproved(
            f"array {key!r} would be sent exactly, with no noise. Leave it unchanged; in place of "
            "BatchNorm use GroupNorm"
        )
    return Routes([key for key in base if key not in kept], [], [], {}, [], _WEIGHT_BITS)


def mean_dtype(key: str, base: Arrays, senders: Sequence[Sender]) -> np.dtype:
    """Return the dtype of an array's mean: the widest float of model and replies, if any."""
    dtypes = {base[key].dtype, *(sender.arrays[key].dtype for sender in senders)}
    floats = [dtype for dtype in dtypes if dtype.kind in "fc"]
    return np.result_type(*floats) if floats else base[key].dtype


def exact_mean(key: str, senders: Sequence[Sender]) -> np.ndarray:
    """Return the weighted mean of one array, in double precision."""
    total = sum(sender.weight for sender in senders)
    dtype = np.result_type(np.float64, *{sender.arrays[key].dtype for sender in senders})
    return np.asarray(sum(s.arrays[key].astype(dtype) * (s.weight / total) for s in senders))


def integer_mean(key: str, senders: Sequence[Sender]) -> np.ndarray:
    """Return the weighted mean of one array, rounded to the nearest whole number."""
    first = senders[0].arrays[key]
    if first.dtype.kind in "biu" and all(np.array_equal(s.arrays[key], first) for s in senders):
        return first
    mean = exact_mean(key, senders)
    if np.abs(mean).max() < 2**40:
        return np.asarray(np.rint(mean))
    # Past this size floating point could miss the nearest whole number.
    weights = [Fraction(sender.weight) for sender in senders]
    columns = zip(*(sender.arrays[key].ravel().tolist() for sender in senders), strict=True)
    sums = (
        sum(w * Fraction(v) for w, v in zip(weights, column, strict=True)) for column in columns
    )
    return np.array([round(total / sum(weights)) for total in sums], object).reshape(first.shape)


def _stays_positive(key: str, model: Arrays, senders: Sequence[Sender]) -> bool:
    array = model[key]
    if array.ndim != 1 or array.dtype.kind != "f" or not (array > 0).all():
        return False
    return all((sender.arrays[key] >= 0).all() for sender in senders)
