"""Divert calls to the radio for a while: those of Flower's averaging, and of a strategy's hooks."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import FunctionType
from typing import Any

from flwr.server.strategy.aggregate import aggregate, aggregate_inplace
from flwr.serverapp.strategy.strategy_utils import (
    aggregate_arrayrecords,
    validate_message_reply_consistency,
)

AVERAGING = (aggregate, aggregate_inplace, aggregate_arrayrecords)
_FUNCTIONS = (*AVERAGING, validate_message_reply_consistency)

Replacements = Mapping[str, Callable[..., Any]]

ORIGINALS = {f.__name__: FunctionType(f.__code__, f.__globals__) for f in _FUNCTIONS}
_replacements: ContextVar[Replacements] = ContextVar("replacements")
_lock = threading.Lock()
_users = 0


@contextmanager
def averaging(replacements: Replacements) -> Iterator[None]:
    """Send calls of Flower's averaging to `replacements`, which are keyed by function name.

    Strategies import these functions by name, so rebinding a name would miss most callers. Their
    code is swapped instead. Only this thread is diverted: any other gets Flower's own result.
    """
    _count_user(+1)
    token = _replacements.set(replacements)
    try:
        yield
    finally:
        _replacements.reset(token)
        _count_user(-1)


@contextmanager
def hook(strategy: Any, name: str, ours: Callable[..., Any]) -> Iterator[None]:
    """Send the strategy's calls of its own hook to the wrapper, whose call then goes through.

    The detour sits in the class, so that a pickle or copy of the strategy holds nothing of it.
    """
    kind, inside = type(strategy), False
    defined, original = vars(kind).get(name), getattr(kind, name)

    def detour(self: Any, *args: Any, **kwargs: Any) -> Any:
        nonlocal inside
        if inside or self is not strategy:
            return original(self, *args, **kwargs)
        inside = True
        try:
            return ours(*args, **kwargs)
        finally:
            inside = False

    vars(detour)["diverts"] = original
    setattr(kind, name, detour)
    try:
        yield
    finally:
        if defined is None:
            delattr(kind, name)
        else:
            setattr(kind, name, defined)


def target(name: str) -> Callable[..., Any]:
    """Return what a call of Flower's function `name` stands for in this thread."""
    return _replacements.get({}).get(name, ORIGINALS[name])


def _count_user(change: int) -> None:
    global _users
    with _lock:
        _users += change
        for function in _FUNCTIONS:
            name = function.__name__
            detour = _detour.__code__.replace(co_name=name)
            function.__code__ = detour if _users else ORIGINALS[name].__code__


def _detour(*args: Any, **kwargs: Any) -> Any:
    # This runs with the globals of Flower's module, so it has to import what it needs.
    import sys

    from airfl.flower.detours import target

    return target(sys._getframe().f_code.co_name)(*args, **kwargs)
