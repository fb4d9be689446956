"""Clients that send something else than their update."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, RecordDict
from numpy.random import Generator

from airfl import _checks
from airfl.flower.arrays import to_arrays, to_record
from airfl.lab.settings.importing import reference, resolve
from airfl.lab.settings.tables import spell
from airfl.sums.cheating import AMPLITUDE, CLAIMED_SIZE

# From an attacker's own update, (n,), and the honest ones, (clients, n), to what it sends.
Forge = Callable[[np.ndarray, np.ndarray, Generator], np.ndarray]


def _collusion(update: np.ndarray, honest: np.ndarray, rng: Generator) -> np.ndarray:
    """Oppose the honest mean, as loudly as the loudest honest client."""
    mean = honest.mean(axis=0)
    return np.asarray(-mean * np.linalg.norm(honest, axis=1).max() / (np.linalg.norm(mean) or 1))


ATTACKS: dict[str, Forge] = {
    "sign-flip": lambda update, honest, rng: -update,
    "noise": lambda update, honest, rng: rng.normal(0, np.sqrt(np.mean(update**2)), update.shape),
    "label-flip": lambda update, honest, rng: update,  # which it learned from flipped labels
    "collusion": _collusion,
    "false-scale": lambda update, honest, rng: update,
}
POWERS = ("reported", "limited", "hidden", "amplified")
_DEFAULTS = {"type": "sign-flip", "clients": 1, "scale": 1.0, "power": "reported"}


def attack_table(options: Any, clients: int) -> dict[str, Any]:
    """Return the setting `attack`, checked and with its defaults."""
    if options in ({}, "none"):
        return {}
    table = _DEFAULTS | spell("attack", options, _DEFAULTS)
    table = {
        "type": reference("attack", table["type"], ATTACKS),
        "clients": _checks.whole("attack.clients", table["clients"], 0, clients),
        "scale": _checks.number("attack.scale", table["scale"], 1e-6, 1e6),
        "power": _checks.choice("attack.power", table["power"], POWERS),
    }
    if table["type"] == "false-scale" and (table["power"] != "reported" or table["scale"] == 1):
        raise ValueError("false-scale takes the scale that is claimed, other than 1, and no power")
    return table


def forge_replies(
    attack: Mapping[str, Any],
    model: ArrayRecord,
    replies: Mapping[int, RecordDict],
    rngs: Mapping[int, Generator],
) -> None:
    """Change the replies of the attackers, which are the keys of `rngs`."""
    forge = resolve("attack", attack["type"], ATTACKS)
    before = {key: a for key, a in to_arrays(model).items() if a.dtype.kind == "f"}
    updates = {}
    for client, reply in sorted(replies.items()):
        local = to_arrays(reply.array_records["arrays"])
        updates[client] = np.concatenate([(local[key] - a).ravel() for key, a in before.items()])
    honest = np.array([own for k, own in updates.items() if k not in rngs] or [*updates.values()])
    loudest = float(np.linalg.norm(honest, axis=1).max())
    for client, rng in rngs.items():
        report = replies[client].metric_records["metrics"]
        if attack["type"] == "false-scale":
            report[CLAIMED_SIZE] = attack["scale"]
            continue
        forged = attack["scale"] * np.asarray(forge(updates[client], honest, rng), float)
        if forged.shape != honest.shape[1:]:
            raise ValueError(
                f"the attack {getattr(forge, '__name__', '')} must return the shape "
                f"{honest.shape[1:]} (got {forged.shape})"
            )
        excess = float(np.clip(np.nan_to_num(np.linalg.norm(forged) / (loudest or 1)), 1, 1e12))
        if attack["power"] in ("limited", "amplified"):
            forged /= excess
        if attack["power"] == "amplified":
            report[AMPLITUDE] = excess
        elif attack["power"] == "hidden":
            report[CLAIMED_SIZE] = 1 / excess
        parts = np.split(forged, np.cumsum([a.size for a in before.values()]))
        local = to_arrays(replies[client].array_records["arrays"])
        for (key, array), part in zip(before.items(), parts, strict=False):
            local[key] = np.asarray(array + part.reshape(array.shape), array.dtype)
        replies[client]["arrays"] = to_record(local)
