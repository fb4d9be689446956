"""Clients that send something else than their update."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.random import Generator

from airfl import _checks
from airfl.flower.attacks import Cheat
from airfl.lab.settings.importing import reference, resolve
from airfl.lab.settings.tables import spell
from airfl.lab.training.uploads import Tensors, Uploads, flat_update

# From an attacker's own update, (n,), and the honest ones, (clients, n), to what it sends.
Forge = Callable[[np.ndarray, np.ndarray, Generator], np.ndarray]


def _collusion(update: np.ndarray, honest: np.ndarray, rng: Generator) -> np.ndarray:
    """Oppose the honest mean, as loudly as the loudest honest client."""
    mean = honest.mean(axis=0)
    loudest = np.linalg.norm(honest, axis=1).max()
    return np.asarray(-mean * loudest / (np.linalg.norm(mean) or 1))


def _noise(update: np.ndarray, honest: np.ndarray, rng: Generator) -> np.ndarray:
    """Gaussian noise with the power of the attacker's own update."""
    return rng.normal(0, np.sqrt(np.mean(update**2)), update.shape)


ATTACKS: dict[str, Forge] = {
    "sign-flip": lambda update, honest, rng: -update,
    "noise": _noise,
    "label-flip": lambda update, honest, rng: update,  # which it learned from flipped labels
    "collusion": _collusion,
    "false-scale": lambda update, honest, rng: update,
}
_IGNORE_THE_HONEST = ("sign-flip", "noise", "label-flip")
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


def forge(
    attack: Mapping[str, Any], uploads: Uploads, rngs: Mapping[int, Generator], sends_model: bool
) -> None:
    """Change the uploads of the attackers, which are the keys of `rngs`."""
    if attack["type"] == "false-scale":
        uploads.cheats = dict.fromkeys(rngs, Cheat(claimed_size=attack["scale"]))
        return
    sums = _attacked_sums(uploads, set(rngs), sends_model)
    for client, rng in rngs.items():
        own_sums = [each for each in sums if client in each.senders]
        pairs = [(each, _forged(attack, each, client, rng)) for each in own_sums]
        excess = 1.0 if attack["power"] == "reported" else _excess(pairs)
        if attack["power"] == "amplified":
            uploads.cheats[client] = Cheat(amplitude=excess)
        elif attack["power"] == "hidden":
            uploads.cheats[client] = Cheat(claimed_size=1 / excess)
        is_cut = attack["power"] in ("limited", "amplified")
        for each, update in pairs:
            each.replace(client, update / excess if is_cut else update)


class _AttackedSum:
    """The terms of one sum as flat updates from `start`.

    A `Forge` works on the host, and a term is copied there only when it is read.
    """

    def __init__(self, start: Tensors, arrays: Mapping[int, Tensors], attackers: set[int]) -> None:
        self._start = start
        self._arrays = arrays
        self._attackers = attackers
        self.senders = sorted(arrays)

    def update(self, client: int) -> np.ndarray:
        """Return one client's term, (n,)."""
        return flat_update(self._arrays[client], self._start).cpu().numpy()

    @cached_property
    def honest(self) -> np.ndarray:
        """The honest terms, (clients, n). If all clients attack, their terms before any forgery."""
        clients = [client for client in self.senders if client not in self._attackers]
        return np.array([self.update(client) for client in clients or self.senders])

    @cached_property
    def loudest(self) -> float:
        """The largest norm of an honest term, or 1 if all are zero."""
        return np.linalg.norm(self.honest, axis=1).max() or 1

    def replace(self, client: int, update: np.ndarray) -> None:
        """Make `update` the client's term."""
        pieces = torch.from_numpy(update).split([start.numel() for start in self._start.values()])
        for (key, start), piece in zip(self._start.items(), pieces, strict=True):
            moved = start.cpu() + piece.view(start.shape)
            self._arrays[client][key].copy_(moved.to(start.dtype))


def _attacked_sums(uploads: Uploads, attackers: set[int], sends_model: bool) -> list[_AttackedSum]:
    sums = []
    if sends_model:
        start = {key: array for key, array in uploads.start.items() if array.is_floating_point()}
        models = {client: uploads.model(client) for client in uploads.clients}
        sums.append(_AttackedSum(start, models, attackers))
    if uploads.further:
        example = next(iter(uploads.further.values()))
        zeros = {name: torch.zeros_like(array) for name, array in example.items()}
        sums.append(_AttackedSum(zeros, uploads.further, attackers))
    return sums


def _excess(pairs: list[tuple[_AttackedSum, np.ndarray]]) -> float:
    """Return how many times as loud as the loudest honest client one is, in its worst sum."""
    ratios = [np.linalg.norm(update) / each.loudest for each, update in pairs]
    return float(np.nan_to_num(ratios).max(initial=1).clip(max=1e12))


def _forged(
    attack: Mapping[str, Any], attacked: _AttackedSum, client: int, rng: Generator
) -> np.ndarray:
    function = resolve("attack", attack["type"], ATTACKS)
    update = attacked.update(client)
    honest = np.empty((0, len(update))) if attack["type"] in _IGNORE_THE_HONEST else attacked.honest
    forged: np.ndarray = attack["scale"] * np.asarray(function(update, honest, rng), float)
    if forged.shape != update.shape:
        raise ValueError(
            f"the attack {getattr(function, '__name__', '')} must return the shape "
            f"{update.shape} (got {forged.shape})"
        )
    return forged
