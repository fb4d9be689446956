"""Find what an update is measured from: the arrays of the model that a client's arrays continue."""

import numpy as np

from airfl.flower.arrays import Arrays

_SAMPLE = 4096  # values of each array that these judgements rest on


def counterparts(arrays: Arrays, model: Arrays) -> dict[str, str]:
    """Map keys of `arrays` to the keys of the model's arrays that they stand for."""
    if len(arrays) >= len(model) or not all(key.isdigit() for key in (*arrays, *model)):
        return {k: k for k, array in arrays.items() if k in model and model[k].shape == array.shape}
    # A shorter list of arrays without names: each is the nearest one of its shape.
    found: dict[str, str] = {}
    for key, array in arrays.items():
        distances = {
            name: np.linalg.norm(_sample(array) - _sample(other))
            for name, other in model.items()
            if other.shape == array.shape and name not in found.values()
        }
        if distances:
            found[key] = min(distances, key=distances.__getitem__)
    return found


def look_like_deltas(arrays: Arrays, base: Arrays, margin: float) -> bool:
    """Return whether `arrays` point away from `base`, and lie `margin` times nearer to zero.

    Distances are squared. Trained weights stay near the model, and a delta or gradient does not.
    """
    own = other = shared = 0.0
    for key, before in base.items():
        if arrays[key].dtype.kind in "fc" and before.size:
            x, y = _sample(arrays[key]), _sample(before)
            share = before.size / len(x)
            own, other, shared = own + share * x @ x, other + share * y @ y, shared + share * x @ y
    return margin * own < own + other - 2 * shared and shared < 0.5 * np.sqrt(own * other)


def added_to_model(proposed: np.ndarray, mean: np.ndarray, before: np.ndarray) -> bool:
    """Return whether `proposed` is `before` plus a multiple of `mean`, and no step towards it."""
    step, mean, before = _sample(proposed) - _sample(before), _sample(mean), _sample(before)
    return _alignment(step, mean) > 0.9999 and _alignment(step, mean - before) < 0.999


def _alignment(x: np.ndarray, y: np.ndarray) -> float:
    return float(abs(x @ y) / max(np.linalg.norm(x) * np.linalg.norm(y), 1e-300))


def _sample(array: np.ndarray) -> np.ndarray:
    values = array.real.reshape(-1)[:: array.size // _SAMPLE + 1].astype(float)
    return np.nan_to_num(values, copy=False, posinf=0, neginf=0).clip(-1e100, 1e100)
