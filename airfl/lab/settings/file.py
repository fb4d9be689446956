"""Read settings from a TOML file, however an editor saved it, and lay other settings over them."""

import dataclasses
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from airfl.lab.data.public import PUBLIC
from airfl.lab.settings import catalog
from airfl.lab.settings.config import Config
from airfl.lab.text import decode

MAX_BYTES = 2**22
# These say where and how a sweep runs, and leave its numbers alone.
EXECUTION_KEYS = ("out", "jobs", "ray")
KEYS = (*(field.name for field in dataclasses.fields(Config)), *EXECUTION_KEYS)

_ALIASES = {"lr": "learning_rate", "snr_db": "snr"}


def read_settings(path: Path) -> dict[str, Any]:
    """Return the file's settings under their right names."""
    if not path.is_file():
        raise FileNotFoundError(f"the config file {path} does not exist")
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is over the limit of {MAX_BYTES:,} bytes for a config")
    # Bytes of a legacy code page are harmless in a comment, and refused anywhere else.
    text = decode(path.read_bytes(), "replace")
    try:
        table = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}{_advice(text, str(error))}") from None
    for key, value in table.items():
        if "\ufffd" in f"{key}{value}":
            raise ValueError(
                f"{path}: {key!r} holds text that is not UTF-8; save the file as UTF-8"
            )
    settings = spell_settings(table)
    for key in ("dataset", "data_dir", "model"):
        if isinstance(settings.get(key), str):
            settings[key] = _beside(path, settings[key], is_code=key == "model")
    tables = settings.get("scheme")
    for options in tables.values() if isinstance(tables, dict) else ():
        if isinstance(options, dict) and isinstance(options.get("type"), str):
            options["type"] = _beside(path, options["type"], is_code=True)
    return settings


def spell_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return settings under their right names, or name the nearest to an unknown one."""
    for key, value in settings.items():
        if key.casefold() in catalog.SCHEMES and isinstance(value, Mapping):
            raise ValueError(f"unknown config key {key!r}. Did you mean [scheme.{key}]?")
        if key.replace("-", "_") in catalog.CHANNEL_OPTIONS:
            raise ValueError(f"unknown config key {key!r}. It belongs under [channel]")
    renamed = {
        _ALIASES.get(key.casefold().replace("-", "_"), key): v for key, v in settings.items()
    }
    if len(renamed) != len(settings):
        raise ValueError(f"the config sets one of {', '.join(_ALIASES.values())} twice")
    return catalog.spell("config", renamed, KEYS)


def overlay(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return `base` with `changes` on top. Tables of options merge key by key."""
    merged = dict(base)
    for key, value in changes.items():
        key = next((old for old in merged if _plain(old) == _plain(key)), key)
        tables = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = overlay(merged[key], value) if tables and key != "schemes" else value
    return merged


def parse_value(text: str) -> Any:
    """Read a flag's text as TOML would, as a list if it has commas, or else leave it as text."""
    for attempt in (text, f"[{text}]"):
        try:
            return tomllib.loads(f"value = {attempt}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            continue
    try:
        return float(text)  # such as .5, which TOML refuses
    except ValueError:
        return text


def _plain(key: str) -> str:
    return key.casefold().replace("-", "_")


def _advice(text: str, error: str) -> str:
    place = re.search(r"line (\d+)", error)
    if not place:
        return ""
    line = text.split("\n")[int(place[1]) - 1].strip()
    advice = f" in {line[:80]!r}"
    if "\ufffd" in line.partition("#")[0]:
        return f"{advice}. That text is not UTF-8; save the file as UTF-8"
    if "\\" in line:
        return f"{advice}. Put a Windows path in single quotes"
    if not line.partition("#")[0].isascii():
        return f"{advice}. Outside quotes, use plain quotes, spaces and minus signs"
    return advice


def _beside(config: Path, name: str, is_code: bool) -> str:
    """Find a relative path beside the config, if the working directory does not have it."""
    place, attribute = name, ""
    if is_code:
        module, _, attribute = name.rpartition(":")
        place = module if module.endswith(".py") else f"{module}.py"
    if name in PUBLIC or Path(place).exists() or not (config.parent / place).exists():
        return name
    return f"{config.parent / place}:{attribute}" if is_code else str(config.parent / place)
