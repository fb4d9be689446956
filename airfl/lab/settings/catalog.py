"""The names by which a config chooses the parts of the radio, and their options."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import airfl
from airfl import _checks
from airfl.lab.settings.fields import DEFAULT_SCHEMES
from airfl.lab.settings.importing import locate, name_of
from airfl.lab.settings.tables import checked_table, items, line_of_text, spell

SCHEMES: dict[str, type] = {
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


def schemes(listed: Any, tables: Any) -> dict[str, airfl.Scheme]:
    """Return the listed schemes by label. Tables that are not listed are still checked."""
    if not isinstance(tables, Mapping):
        raise TypeError(f"scheme holds options; list the schemes in `schemes` (got {tables!r})")
    defined = {label_of(name): build_scheme(name, options) for name, options in tables.items()}
    if isinstance(listed, Mapping):
        for label, scheme in listed.items():
            if not isinstance(scheme, airfl.Scheme):
                raise TypeError(f"schemes[{label!r}] must be a scheme (got {scheme!r})")
            defined[label_of(label)] = scheme
    chosen = {}
    for name in [*DEFAULT_SCHEMES, *defined] if listed is None else items("schemes", listed):
        if isinstance(name, airfl.Scheme):
            chosen[repr(name)] = name
            continue
        label = label_of(name)
        if label not in defined and ":" not in label:
            label = _checks.choice("scheme", label, [*SCHEMES, *defined])
        chosen[label] = defined.get(label) or build_scheme(label, {})
    return chosen


def label_of(name: object) -> str:
    """Return a scheme's label. Built-in names ignore case."""
    text = line_of_text("a scheme's label", name)
    return text.casefold() if text.casefold() in SCHEMES else text


def build_scheme(label: str, options: Any) -> airfl.Scheme:
    """Build the scheme whose `type` is in `options`, or else is the label itself."""
    scheme: airfl.Scheme = build(f"scheme.{label}", options, label, SCHEMES, airfl.Scheme)
    return scheme


def build(where: str, options: Any, kind: Any, built_in: Mapping[str, type], base: type) -> Any:
    """Build the subclass of `base` that the option `type`, or else `kind`, names."""
    what, options = base.__name__.casefold(), checked_table(where, options)
    kind = next((value for key, value in options.items() if key.casefold() == "type"), kind)
    if isinstance(kind, str) and ":" in kind:
        factory = locate(what, kind)
        if not (isinstance(factory, type) and issubclass(factory, base)):
            raise TypeError(f"{what} {kind!r} must be a subclass of airfl.{base.__name__}")
    else:
        factory = built_in[_checks.choice(what, kind, built_in)]
    arguments = spell(where, options, ["type", *inspect.signature(factory).parameters])
    arguments.pop("type", None)
    return _call(where, factory, arguments)


def describe(part: Any, built_in: Mapping[str, type]) -> dict[str, Any]:
    """Return the options that rebuild `part`, defaults included."""
    name = next((name for name, kind in built_in.items() if type(part) is kind), None)
    return {"type": name or name_of(f"the class of {part!r}", type(part)), **options_of(part)}


def build_channel(options: Any, snr_db: float) -> airfl.Channel:
    """Build the channel at one of the sweep's SNRs."""
    arguments = spell("channel", options, CHANNEL_OPTIONS)
    channel: airfl.Channel = _call("channel", airfl.Channel, {"snr_db": snr_db, **arguments})
    return channel


def describe_channel(channel: airfl.Channel) -> dict[str, Any]:
    """Return the options that rebuild `channel`, but for its SNR."""
    return {name: value for name, value in options_of(channel).items() if name != "snr_db"}


def options_of(instance: Any) -> dict[str, Any]:
    """Return the fields of a dataclass that are set."""
    if not dataclasses.is_dataclass(instance):
        raise TypeError(f"{type(instance).__name__} must be a dataclass for results to record it")
    values = {f.name: getattr(instance, f.name) for f in dataclasses.fields(instance) if f.init}
    return {k: list(v) if isinstance(v, tuple) else v for k, v in values.items() if v is not None}


def _call(where: str, factory: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    try:
        return factory(**arguments)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{where}: {error}") from None
