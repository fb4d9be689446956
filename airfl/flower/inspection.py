"""What a strategy's classes say about it."""

from typing import Any

from flwr.server.strategy import Strategy as LegacyStrategy
from flwr.serverapp.strategy import Strategy

_EACH_CLIENT = "it needs each client's arrays, and over the air only their sum arrives"
_ROBUST = f"{_EACH_CLIENT}. With groups=G it gets the sums of G groups of clients"
_CLIPS = (
    "it needs each client's arrays in order to clip them, and over the air only their sum "
    "arrives; put the DP wrapper outside airfl's wrapper"
)
_NO_TENSORS = "it does not send NumPy arrays that could be added up over the air"

# By name, so that one table serves both APIs and any version of Flower.
_REFUSED = {
    **dict.fromkeys(
        ("FedMedian", "FedTrimmedAvg", "Krum", "MultiKrum", "Bulyan", "GeometricMedian"), _ROBUST
    ),
    "QFedAvg": _EACH_CLIENT,
    **dict.fromkeys(("FedXgbBagging", "FedXgbCyclic", "FedXgbNnAvg", "FedAvgAndroid"), _NO_TENSORS),
    "DifferentialPrivacyServerSideFixedClipping": _CLIPS,
    "DifferentialPrivacyServerSideAdaptiveClipping": _CLIPS,
    "DPFedAvgFixed": "it reweights and adds noise to each client's arrays; put it outside",
}


def layers(strategy: Any) -> list[Any]:
    """Return a strategy and those nested in it, as Flower's DP wrappers nest them."""
    found = [strategy]
    for layer in found:
        for value in getattr(layer, "__dict__", {}).values():
            if isinstance(value, Strategy | LegacyStrategy) and all(value is not f for f in found):
                found.append(value)
    return found


def flower_names(layer: Any) -> list[str]:
    """Return the names of Flower's classes, and of ours, among a strategy's ancestors."""
    homes = ("flwr.", "airfl.flower.")
    return [kind.__name__ for kind in type(layer).__mro__ if kind.__module__.startswith(homes)]


def refuse_unsupported(strategy: Any, in_groups: bool) -> None:
    """Raise for a strategy that needs more than a weighted average."""
    for layer in layers(strategy):
        for name in filter(_REFUSED.__contains__, flower_names(layer)):
            if not (in_groups and _REFUSED[name] == _ROBUST):
                raise TypeError(f"{type(layer).__name__} cannot be wrapped: {_REFUSED[name]}")


def adds_privacy_noise(strategy: Any) -> bool:
    """Return whether one of Flower's DP wrappers is in `strategy`."""
    names = (name for layer in layers(strategy) for name in flower_names(layer))
    return any(name.startswith("DifferentialPrivacy") for name in names)


def has_own_hook(strategy: Any, hook: str) -> bool:
    """Return whether any of the hook's code is the user's."""
    holders = (own for layer in layers(strategy) for own in (layer, *type(layer).__mro__))
    defined = (vars(own)[hook] for own in holders if hook in vars(own))
    return not all(getattr(own, "__module__", "").startswith("flwr.") for own in defined)


def has_own_start(strategy: Strategy) -> bool:
    """Return whether the loop over rounds is the user's."""
    return type(strategy).start is not Strategy.start
