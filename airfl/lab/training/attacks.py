"""Clients that send something else than their update."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, RecordDict
from numpy.random import Generator

from airfl import _checks
from airfl.flower.arrays import Arrays, to_arrays, to_record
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
    bases: Mapping[str, Arrays],
    replies: Mapping[int, RecordDict],
    rngs: Mapping[int, Generator],
) -> None:
    """Change the replies of the attackers, which are the keys of `rngs`.

    `bases` has, for each record that is summed, the arrays from which its update is measured.
    """
    if attack["type"] == "false-scale":
        for client in rngs:
            replies[client].metric_records["metrics"][CLAIMED_SIZE] = attack["scale"]
        return
    updates = {
        name: {
            client: _flat_update(own.array_records[name], base)
            for client, own in sorted(replies.items())
            if name in own
        }
        for name, base in bases.items()
    }
    honest = {
        name: np.array([own for k, own in rows.items() if k not in rngs] or [*rows.values()])
        for name, rows in updates.items()
    }
    loudest = {name: np.linalg.norm(rows, axis=1).max() or 1 for name, rows in honest.items()}
    for client, rng in rngs.items():
        forged = {
            name: _forged(attack, updates[name][client], honest[name], rng)
            for name in bases
            if client in updates[name]
        }
        ratios = [np.linalg.norm(own) / loudest[name] for name, own in forged.items()]
        excess = float(np.nan_to_num(ratios).max(initial=1).clip(max=1e12))
        reply, is_cut = replies[client], attack["power"] in ("limited", "amplified")
        if attack["power"] == "amplified":
            reply.metric_records["metrics"][AMPLITUDE] = excess
        elif attack["power"] == "hidden":
            reply.metric_records["metrics"][CLAIMED_SIZE] = 1 / excess
        for name, own in forged.items():
            moved = _moved(bases[name], own / excess if is_cut else own)
            reply[name] = to_record(to_arrays(reply.array_records[name]) | moved)


def _forged(
    attack: Mapping[str, Any], update: np.ndarray, honest: np.ndarray, rng: Generator
) -> np.ndarray:
    forge = resolve("attack", attack["type"], ATTACKS)
    forged: np.ndarray = attack["scale"] * np.asarray(forge(update, honest, rng), float)
    if forged.shape != update.shape:
        raise ValueError(
            f"the attack {getattr(forge, '__name__', '')} must return the shape "
            f"{update.shape} (got {forged.shape})"
        )
    return forged


def _flat_update(record: ArrayRecord, base: Arrays) -> np.ndarray:
    local = to_arrays(record)
    return np.concatenate([(local[key] - array).ravel() for key, array in base.items()])


def _moved(base: Arrays, update: np.ndarray) -> Arrays:
    parts = np.split(update, np.cumsum([array.size for array in base.values()]))
    pairs = zip(base.items(), parts, strict=False)
    return {key: np.asarray(a + part.reshape(a.shape), a.dtype) for (key, a), part in pairs}
