"""Put right what a strategy does to a model by accident, and leave what it does on purpose."""

import math

import numpy as np

from airfl.flower import routing
from airfl.flower.arrays import Arrays
from airfl.flower.screening import unexpected_values
from airfl.flower.sums import RoundLost
from airfl.flower.uplink import Delivery


def repaired(proposed: Arrays, model: Arrays, main: Delivery, exact: bool, again: bool) -> Arrays:
    """Return the strategy's new model in the model's dtypes, with no variance below zero.

    A server optimizer turns counters into floats, and can overshoot a variance. `again` says that
    the strategy averaged the average once more, which rounds it.
    """
    arrays = dict(proposed)
    guard_variances = not exact or bool(routing.statistics(model))  # a guess must not move Ideal
    for key, array in proposed.items():
        mean, before = main.average.get(key), model.get(key)
        if mean is None or before is None or not array.shape == mean.shape == before.shape:
            continue
        if array.dtype == mean.dtype and np.array_equal(array, mean):
            continue
        if again and differ_by_rounding(array, mean, len(main.senders)):
            arrays[key] = mean
        elif mean.dtype.kind in "biu":
            if main.of_model and key in main.routes.integer and array.dtype.kind == "f":
                arrays[key] = mean
            elif np.array_equal(array.astype(mean.dtype), array):
                arrays[key] = array.astype(mean.dtype)
        else:
            array = array.astype(mean.dtype, copy=False)
            if not np.isfinite(before).all():  # ∞ − ∞, as an optimizer computes it
                array = np.where(np.isfinite(before) | ~np.isnan(array), array, mean)
            if guard_variances and key in main.routes.non_negative:
                array = np.where((array < 0) & (mean >= 0), before, array)
            arrays[key] = array
    return arrays


def check_finite(arrays: Arrays, model: Arrays) -> None:
    """Give up the round if the strategy has made NaN or infinity of its own."""
    for key, array in arrays.items():
        if array.dtype.kind in "fc" and (cause := unexpected_values(array, model.get(key))):
            raise RoundLost(f"the strategy's array {key!r} holds {cause}")


def differ_by_rounding(array: np.ndarray, mean: np.ndarray, terms: int, scale: float = 0) -> bool:
    """Return whether averaging `terms` arrays of about `scale` could give `array` for `mean`."""
    if array.shape != mean.shape or array.dtype.kind not in "fc":
        return False
    precision = max(np.finfo(a.dtype).eps for a in (array, mean) if a.dtype.kind in "fc")
    slack = 2 * math.sqrt(terms) * min(float(precision), 2**-23)
    return bool(np.allclose(array, mean, rtol=slack, atol=slack * scale, equal_nan=True))
