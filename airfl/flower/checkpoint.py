"""Put a strategy back as it was, so that its hook can run once more."""

import copy
import sys
from collections import deque
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import torch

_PYTHONS_OWN = sys.stdlib_module_names - {"__main__", "types"}


def checkpoint(strategy: Any, most_bytes: int) -> Callable[[], None] | None:
    """Return what restores, in place, all that `strategy` holds; None if that is too much."""
    saved: dict[int, tuple[Any, Any]] = {}
    pending = [strategy]
    for item in pending:
        if id(item) in saved or isinstance(item, type | ModuleType):
            continue
        if isinstance(item, np.ndarray | torch.Tensor):
            most_bytes -= item.nbytes
            saved[id(item)] = (
                item,
                item.copy() if isinstance(item, np.ndarray) else item.detach().clone(),
            )
        elif isinstance(item, dict | list | set | deque | tuple):
            most_bytes -= 64 * len(item)
            saved[id(item)] = item, copy.copy(item)
            pending += item.values() if isinstance(item, dict) else item
        elif type(item).__module__.partition(".")[0] not in _PYTHONS_OWN:
            pending.append(getattr(item, "__dict__", None))  # locks, files and loggers stay out
        if most_bytes < 0:
            return None

    def restore() -> None:
        for item, old in saved.values():
            if isinstance(item, torch.Tensor):
                item.data.copy_(old)
            elif isinstance(item, np.ndarray) and item.flags.writeable:
                item[...] = old
            elif isinstance(item, dict | list | set | deque):
                item.clear()
                (item.extend if isinstance(item, list | deque) else item.update)(old)

    return restore
