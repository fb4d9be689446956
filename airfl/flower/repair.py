"""Put right what a strategy does to a model by accident, and leave what it does on purpose."""

import math

import numpy as np

from airfl.flower.uplink import Delivery


def repaired(array: np.ndarray, before: np.ndarray, delivery: Delivery, key: str) -> np.ndarray:
    """Return one of the strategy's new arrays in the model's dtype.

    A server optimizer turns counters into floats, and a strategy's own average rounds anew.
    """
    mean = delivery.average[key]
    if array.dtype == mean.dtype and np.array_equal(array, mean):
        return array
    if mean.dtype.kind in "biu":
        if delivery.of_model and key in delivery.routes.integer and array.dtype.kind == "f":
            return mean
        return (
            array.astype(mean.dtype) if np.array_equal(array.astype(mean.dtype), array) else array
        )
    if np.array_equal(mean, before) and differ_by_rounding(array, mean, len(delivery.senders)):
        return mean  # frozen
    array = array.astype(mean.dtype, copy=False)
    if np.isfinite(before).all():
        return array
    return np.where(np.isfinite(before) | ~np.isnan(array), array, mean)  # ∞ − ∞ in an optimizer


def differ_by_rounding(array: np.ndarray, mean: np.ndarray, terms: int) -> bool:
    """Return whether averaging `terms` arrays could give `array` for `mean`."""
    slack = (
        2 * math.sqrt(terms) * max(np.finfo(np.result_type(array.dtype, np.float16)).eps, 2**-23)
    )
    scale = float(np.abs(mean[np.isfinite(mean)]).max(initial=0))
    return array.shape == mean.shape and np.allclose(array, mean, 0, slack * scale, equal_nan=True)
