"""The axes of a study, and the settings that differ for one scheme."""

from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any

from airfl import Compression, _checks
from airfl.lab.settings import catalog, tables
from airfl.lab.settings.fields import NAMES, OF_STUDY, TABLES

Point = tuple[int, ...]  # the place on each axis


def read_axes(where: str, table: Any) -> dict[str, list[Any]]:
    """Return each axis's values under its right dotted name."""
    axes: dict[str, list[Any]] = {}
    for key, values in tables.flattened(tables.checked_table(where, table)).items():
        name = _spelled(where, str(key))
        if isinstance(values, str):
            values = list(map(tables.parse_value, tables.items(key, values)))
        if name in axes:
            raise ValueError(f"{where} sets {name} twice")
        axes[name] = [_as_data(value) for value in tables.items(f"{where}.{name}", values)]
        for index, value in enumerate(axes[name]):
            if tables.plain(value) in map(tables.plain, axes[name][:index]):
                raise ValueError(f"{where}.{name} holds {tables.plain(value)!r} twice")
    return axes


def read_overrides(table: Any, labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Return, by label, the settings of that scheme alone."""
    overrides, labels = {}, list(labels)
    for key, settings in tables.checked_table("override", table).items():
        label = key if key in labels else _checks.choice("override label", key, labels)
        own: dict[str, Any] = {}
        for name, value in tables.checked_table(f"override.{label}", settings).items():
            own = tables.overlay(
                own, tables.nested(_spelled(f"override.{label}", name), _as_data(value))
            )
        overrides[label] = own
    return overrides


def points(axes: Mapping[str, list[Any]]) -> list[Point]:
    """Return every combination of places; one empty point where there is no axis."""
    return list(product(*(range(len(values)) for values in axes.values())))


def values_at(axes: Mapping[str, list[Any]], point: Point) -> dict[str, Any]:
    """Return each axis's value at `point`."""
    return {name: values[place] for (name, values), place in zip(axes.items(), point, strict=True)}


def with_values(settings: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return `settings` with values under dotted names laid over them."""
    changed = dict(settings)
    for name, value in values.items():
        changed = tables.overlay(changed, tables.nested(name, value))
    return changed


def _spelled(where: str, key: str) -> str:
    first, dot, rest = key.partition(".")
    if first.replace("-", "_") in set(catalog.CHANNEL_OPTIONS) - set(NAMES):
        raise ValueError(f'unknown {where} key {key!r}. Did you mean "channel.{key}"?')
    (name,) = tables.spell(where, {first: None}, NAMES)
    if name in OF_STUDY and (name != "snr" or where == "tune"):
        raise ValueError(f"{name} belongs to the whole study: set it outside [{where}]")
    if dot and name not in TABLES:
        raise ValueError(f"{name} has no options (got {key!r} under [{where}])")
    return name + dot + rest


def _as_data(value: Any) -> Any:
    if isinstance(value, Compression):
        return catalog.compression_table(value)
    return value.item() if getattr(value, "ndim", None) == 0 else value
