"""A `History` as plain data and tensors, which `torch.load` reads without running code."""

from typing import Any

import numpy as np
import torch

from airfl.channel.occasion import Account, History

_ARRAY = "a NumPy array"


def saved(history: History) -> dict[str, Any]:
    """Return a copy of the history's fields."""
    return {name: _packed(value) for name, value in vars(history.copy()).items()}


def restored(state: dict[str, Any]) -> History:
    """Undo `saved`. A field that an earlier format lacks starts afresh."""
    history = History(**{name: _unpacked(state[name]) for name in vars(History()) if name in state})
    history.accounts = {client: Account(*own) for client, own in history.accounts.items()}
    return history.copy()


def _packed(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return {_ARRAY: torch.from_numpy(value.copy())}
    if isinstance(value, np.generic):
        return value.item()
    return _within(tuple(value) if isinstance(value, Account) else value, _packed)


def _unpacked(value: Any) -> Any:
    if isinstance(value, dict) and value.keys() == {_ARRAY}:
        return value[_ARRAY].numpy().copy()
    return _within(value, _unpacked)


def _within(value: Any, change: Any) -> Any:
    if type(value) is dict:
        return {change(key): change(item) for key, item in value.items()}
    return type(value)(map(change, value)) if type(value) in (list, tuple, set) else value
