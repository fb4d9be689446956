"""The names by which a config chooses schemes, scalings and strategies, and their options."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import airfl
from airfl import _checks
from airfl.lab.settings.importing import locate, name_of

SCHEMES: dict[str, type[airfl.Scheme]] = {
    "ideal": airfl.Ideal,
    "analog": airfl.Analog,
    "digital": airfl.Digital,
    "adaptive": airfl.Adaptive,
    "hybrid": airfl.Hybrid,
    "orthogonal": airfl.Orthogonal,
    "sign": airfl.SignVote,
}
SCALINGS = {"whiten": airfl.Whiten(), "minmax": airfl.MinMax(), "fixed": airfl.FixedRange(-1, 1)}
CHANNEL_OPTIONS = [f.name for f in dataclasses.fields(airfl.Channel) if f.name != "snr_db"]

_SERVER_OPTIMIZER = {"eta": 0.01, "beta_1": 0.9, "beta_2": 0.99, "tau": 0.001}
# Flower's class for each name, and the options that a config may set, with their defaults.
STRATEGIES: dict[str, tuple[str, dict[str, float]]] = {
    "fedavg": ("FedAvg", {}),
    "fedprox": ("FedProx", {"proximal_mu": 0.01}),
    "fedavgm": ("FedAvgM", {"server_learning_rate": 1.0, "server_momentum": 0.5}),
    "fedadam": ("FedAdam", _SERVER_OPTIMIZER),
    "fedyogi": ("FedYogi", _SERVER_OPTIMIZER),
    "fedadagrad": ("FedAdagrad", {"eta": 0.01, "tau": 0.001}),
}


def spell(where: str, options: Any, allowed: Iterable[str]) -> dict[str, Any]:
    """Return a table of options under their right names."""
    if not isinstance(options, Mapping):
        raise TypeError(f"{where} must be a table of options (got {options!r})")
    allowed, spelled = list(allowed), {}
    for key, value in options.items():
        name = _checks.choice(f"{where} key", key, allowed)
        if name in spelled:
            raise ValueError(f"{where} sets {name} twice")
        spelled[name] = value
    return spelled


def build_scheme(label: str, options: Any) -> airfl.Scheme:
    """Build the scheme whose `type` is in `options`, or else is the label itself."""
    if not isinstance(options, Mapping):
        raise TypeError(f"scheme.{label} must be a table of options (got {options!r})")
    kind = next((value for key, value in options.items() if key.casefold() == "type"), label)
    if isinstance(kind, str) and ":" in kind:
        factory = locate("scheme", kind)
        if not (isinstance(factory, type) and issubclass(factory, airfl.Scheme)):
            raise TypeError(f"scheme {kind!r} must be a subclass of airfl.Scheme")
    else:
        factory = SCHEMES[_checks.choice("scheme", kind, SCHEMES)]
    arguments = spell(f"scheme.{label}", options, ["type", *inspect.signature(factory).parameters])
    arguments.pop("type", None)
    scheme: airfl.Scheme = _build(f"scheme.{label}", factory, arguments)
    return scheme


def describe_scheme(scheme: airfl.Scheme) -> dict[str, Any]:
    """Return the options that rebuild `scheme`, defaults included."""
    built_in = next((name for name, kind in SCHEMES.items() if type(scheme) is kind), None)
    return {"type": built_in or name_of("a scheme's class", type(scheme)), **_options(scheme)}


def build_channel(options: Any, snr_db: float) -> airfl.Channel:
    """Build the channel at one of the sweep's SNRs."""
    arguments = spell("channel", options, CHANNEL_OPTIONS)
    channel: airfl.Channel = _build("channel", airfl.Channel, {"snr_db": snr_db, **arguments})
    return channel


def describe_channel(channel: airfl.Channel) -> dict[str, Any]:
    """Return the options that rebuild `channel`, but for its SNR."""
    return {name: value for name, value in _options(channel).items() if name != "snr_db"}


def strategy_options(strategy: str, options: Any) -> dict[str, float]:
    """Return a strategy's options, defaults included."""
    defaults = STRATEGIES[strategy][1]
    merged = defaults | spell(f"strategy_options ({strategy})", options, defaults)
    return {
        name: _checks.number(name, value, 0, 0.999999 if name.startswith("beta") else 1e6)
        for name, value in merged.items()
    }


def _build(where: str, factory: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    try:
        return factory(**arguments)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{where}: {error}") from None


def _options(instance: Any) -> dict[str, Any]:
    if not dataclasses.is_dataclass(instance):
        raise TypeError(f"{type(instance).__name__} must be a dataclass for results to record it")
    values = {f.name: getattr(instance, f.name) for f in dataclasses.fields(instance) if f.init}
    return {k: list(v) if isinstance(v, tuple) else v for k, v in values.items() if v is not None}
