"""What the two wrappers have in common, and which strategies they refuse."""

from collections.abc import Iterator
from typing import Any

from airfl.flower.core import Uplink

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


class Wrapper:
    """Holds the wrapped strategy, and shows its attributes as the wrapper's own."""

    def __init__(self, strategy: Any, uplink: Uplink) -> None:
        for layer in layers(strategy):
            if isinstance(layer, Wrapper):
                raise TypeError("this strategy already aggregates over the air")
            for ancestor in type(layer).__mro__:
                if ancestor.__module__.startswith("flwr.") and ancestor.__name__ in _REFUSED:
                    reason = _REFUSED[ancestor.__name__]
                    raise TypeError(f"{type(layer).__name__} cannot be wrapped: {reason}")
        self.strategy, self._uplink = strategy, uplink

    @property
    def last_plan(self) -> Any:
        """The scheme's settings in the latest round; see `airfl.Result.plan`."""
        return self._uplink.last_plan

    def __getattr__(self, name: str) -> Any:
        if name == "strategy" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.strategy, name)

    def __repr__(self) -> str:
        inner, uplink = type(self.strategy).__name__, self._uplink
        return (
            f"{type(self).__name__}({inner}, {uplink.scheme}, {uplink.channel}, {uplink.scaling})"
        )


def layers(strategy: Any) -> Iterator[Any]:
    """Yield a strategy and those nested in it, as Flower's DP wrappers nest them."""
    while strategy is not None:
        yield strategy
        strategy = getattr(strategy, "__dict__", {}).get("strategy")
