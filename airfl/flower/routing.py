"""Decide how each array of a model travels: over the air, exactly, or not at all."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from fractions import Fraction

import numpy as np

from airfl.flower.arrays import Arrays
from airfl.flower.screening import Upload

_STATISTIC = re.compile(r"(?:running|moving)_(mean|var)")
_FLAG_BITS = 2  # for each array: whether the client changed it, and whether it is non-negative
_WEIGHT_BITS = 32


@dataclass(frozen=True)
class Routes:
    """Keys by route, for one round. An array that no client changed takes no route."""

    air: list[str]
    exact: list[str]
    integer: list[str]
    non_negative: list[str]
    side_bits: int  # of each client


def named(model: Arrays, patterns: Sequence[str]) -> set[str]:
    """Return the keys that `patterns` match. A pattern that matches nothing is an error."""
    keys = set()
    for pattern in patterns:
        matches = {key for key in model if key == pattern or fnmatchcase(key, pattern)}
        if not matches:
            raise ValueError(
                f"exact={pattern!r} matches none of the model's {len(model)} arrays, "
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


def route(model: Arrays, uploads: Sequence[Upload], exact: set[str]) -> Routes:
    """Sort the model's arrays by what the clients sent.

    Running statistics go exactly: they move far more than weights do, so they would set the
    shared scale, and noise could make a variance negative.
    """
    known = statistics(model)
    air, precise, integer = [], [], []
    for key, array in model.items():
        sent = [upload.arrays[key] for upload in uploads]
        if all(np.array_equal(local, array) for local in sent):
            continue
        if array.dtype.kind in "biu" or all(local.dtype.kind in "biu" for local in sent):
            integer.append(key)
        elif key in exact or key in known:
            precise.append(key)
        else:
            air.append(key)
    non_negative = [key for key, kind in known.items() if kind == "var"]
    if not known:  # any vector that has only ever been positive might be a variance
        non_negative = [key for key in air + precise if _stays_positive(key, model, uploads)]
    reliable = 8 * sum(model[key].nbytes for key in precise + integer)
    side_bits = reliable + _FLAG_BITS * len(model) + _WEIGHT_BITS
    return Routes(air, precise, integer, non_negative, side_bits)


def exact_mean(key: str, uploads: Sequence[Upload]) -> np.ndarray:
    """Return the weighted mean of one array, in double precision."""
    total = sum(upload.weight for upload in uploads)
    dtype = np.result_type(np.float64, *{upload.arrays[key].dtype for upload in uploads})
    return np.asarray(sum(u.arrays[key].astype(dtype) * (u.weight / total) for u in uploads))


def integer_mean(key: str, uploads: Sequence[Upload]) -> np.ndarray:
    """Return the weighted mean of one array, rounded to the nearest whole number."""
    first = uploads[0].arrays[key]
    if first.dtype.kind in "biu" and all(np.array_equal(u.arrays[key], first) for u in uploads):
        return first
    mean = exact_mean(key, uploads)
    if np.abs(mean).max() < 2**40:
        return np.asarray(np.rint(mean))
    # Past this size floating point could miss the nearest whole number.
    weights = [Fraction(upload.weight) for upload in uploads]
    columns = zip(*(upload.arrays[key].ravel().tolist() for upload in uploads), strict=True)
    sums = (
        sum(w * Fraction(v) for w, v in zip(weights, column, strict=True)) for column in columns
    )
    return np.array([round(total / sum(weights)) for total in sums], object).reshape(first.shape)


def _stays_positive(key: str, model: Arrays, uploads: Sequence[Upload]) -> bool:
    array = model[key]
    if array.ndim != 1 or array.dtype.kind != "f" or not (array > 0).all():
        return False
    return all((upload.arrays[key] >= 0).all() for upload in uploads)
