"""What can be known of a strategy without running it, since running it has side effects."""

import dis
import re
import sys
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

from flwr.server.strategy import Strategy as LegacyStrategy
from flwr.serverapp.strategy import Strategy

from airfl.flower.detours import AVERAGING

_EACH_CLIENT = "it needs each client's arrays, and over the air only their sum arrives"
_CLIPS = (
    "it needs each client's arrays in order to clip them, and over the air only their sum "
    "arrives; put the DP wrapper outside airfl's wrapper"
)
_NO_TENSORS = "it does not send NumPy arrays that could be added up over the air"

# By name, so that one table serves both APIs and any version of Flower.
_REFUSED = {
    **dict.fromkeys(
        ("FedMedian", "FedTrimmedAvg", "Krum", "MultiKrum", "Bulyan", "QFedAvg"), _EACH_CLIENT
    ),
    **dict.fromkeys(("FedXgbBagging", "FedXgbCyclic", "FedXgbNnAvg", "FedAvgAndroid"), _NO_TENSORS),
    "DifferentialPrivacyServerSideFixedClipping": _CLIPS,
    "DifferentialPrivacyServerSideAdaptiveClipping": _CLIPS,
    "DPFedAvgFixed": "it reweights and adds noise to each client's arrays; put it outside",
}
_LIBRARIES = {*sys.stdlib_module_names, "numpy", "torch", "scipy", "airfl"}
# What follows a call in `_, metrics = call()` and in `call()[1]`.
_DROPS_ARRAYS = re.compile(
    r"CALL\S* (UNPACK_SEQUENCE:2 STORE\w+:_|LOAD_(CONST|SMALL_INT):1 BINARY)"
)


def layers(strategy: Any) -> list[Any]:
    """Return a strategy and those nested in it, as Flower's DP wrappers nest them."""
    found = [strategy]
    for layer in found:
        for value in getattr(layer, "__dict__", {}).values():
            if isinstance(value, Strategy | LegacyStrategy) and all(value is not f for f in found):
                found.append(value)
    return found


def flower_names(layer: Any) -> list[str]:
    """Return the names of Flower's own classes among a strategy's ancestors."""
    return [kind.__name__ for kind in type(layer).__mro__ if _package(kind) == "flwr"]


def refuse_unsupported(strategy: Any) -> None:
    """Raise for a strategy that needs more than a weighted average."""
    for layer in layers(strategy):
        for name in filter(_REFUSED.__contains__, flower_names(layer)):
            raise TypeError(f"{type(layer).__name__} cannot be wrapped: {_REFUSED[name]}")


def adds_privacy_noise(strategy: Any) -> bool:
    """Return whether one of Flower's DP wrappers is in `strategy`."""
    names = (name for layer in layers(strategy) for name in flower_names(layer))
    return any(name.startswith("DifferentialPrivacy") for name in names)


class Hook:
    """The code that a strategy's aggregation hook can reach, followed by name.

    Attributes
    ----------
    is_own : bool
        Some of it is the user's.
    averages : bool
        It uses the result of Flower's averaging, if only through `super()`.
    calls_averaging : bool
        The user's code calls one of Flower's averaging functions itself.
    """

    def __init__(self, strategy: Any, name: str) -> None:
        self.is_own = self.averages = self.calls_averaging = False
        owners = layers(strategy)
        self._namespaces = [vars(o) for layer in owners for o in (layer, *type(layer).__mro__)]
        self._name = name
        reached = [_function(getattr(strategy, name))]
        for function in reached:
            if not isinstance(function, FunctionType) or _package(function) in _LIBRARIES:
                continue
            own = _package(function) != "flwr"
            self.is_own |= own
            for callee in map(_function, self._callees(function)):
                if any(callee is known for known in AVERAGING):
                    self.averages = True
                    self.calls_averaging |= own
                elif isinstance(callee, FunctionType) and callee not in reached:
                    reached.append(callee)

    def _callees(self, function: FunctionType) -> Iterator[Any]:
        names = set(_names(function.__code__))
        if _drops_arrays(function.__code__, self._name):
            names.discard(self._name)
        known = [function.__globals__.get(name) for name in names]
        known += [sys.modules.get(name) for name in names]  # imported within the function
        for cell in function.__closure__ or ():
            try:
                known.append(cell.cell_contents)
            except ValueError:  # not assigned yet
                continue
        yield from known
        holders = [vars(item) for item in known if isinstance(item, ModuleType | type)]
        yield from (space.get(name) for space in self._namespaces + holders for name in names)


@lru_cache(maxsize=256)
def _drops_arrays(code: CodeType, hook: str) -> bool:
    """Return whether `code` calls the `hook` of another class for its metrics alone."""
    listing = " ".join(f"{op.opname}:{op.argrepr or op.arg}" for op in dis.Bytecode(code))
    calls = re.split(rf"\b{hook}\b", listing)[1:]
    first_uses = (re.search(r"CALL\S* (UNPACK|STORE|RETURN|LOAD_\w+:1 ).*", c) for c in calls)
    return bool(calls) and all(use and _DROPS_ARRAYS.match(use[0]) for use in first_uses)


def _function(item: Any) -> Any:
    """Return the plain function behind a method, a partial or a hook of airfl's."""
    while isinstance(item, FunctionType) and "diverts" in vars(item):
        item = vars(item)["diverts"]
    is_holder = type(item).__name__ in ("method", "staticmethod", "classmethod", "partial")
    return _function(getattr(item, "__func__", None) or item.func) if is_holder else item


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _package(item: Any) -> str:
    return str(item.__module__).partition(".")[0]
