"""Split the training examples among clients. None goes to two."""

from collections.abc import Sequence
from typing import Any

import numpy as np

PARTITIONS = ("iid", "dirichlet", "shards")

_LEAST_EXAMPLES = 2  # BatchNorm cannot train on one


def partition(
    labels: np.ndarray,
    clients: int,
    kind: str,
    rng: np.random.Generator,
    *,
    alpha: float,
    shards: int,
    imbalance: float,
    shares: Sequence[float] | np.ndarray = (),
) -> list[np.ndarray]:
    """Return each client's indices into `labels`.

    "iid" deals at random. "dirichlet" deals each class by shares drawn from Dir(alpha). "shards"
    sorts by label, and gives each client `shards` contiguous pieces. Each client's share is also
    multiplied by e^(imbalance·n), with n standard normal. Given `shares` of the examples take the
    place of that, and what they leave over goes to nobody.
    """
    if len(shares):
        kept = rng.permutation(len(labels))[: round(sum(shares) * len(labels))]
        return [
            kept[own] for own in _split(labels[kept], np.array(shares), kind, rng, alpha, shards)
        ]
    sizes = np.exp(imbalance * rng.standard_normal(clients))
    return _split(labels, sizes, kind, rng, alpha, shards)


def checked(name: str, answer: Any, examples: int, clients: int) -> list[np.ndarray]:
    """Return each client's indices, from those or from each example's client."""
    try:
        parts = [np.asarray(own) for own in answer] if np.ndim(answer[0]) else None
        owners = None if parts else np.asarray(answer).reshape(examples)
    except (TypeError, ValueError, IndexError, KeyError):
        raise ValueError(
            f"{name} must give each client's indices, or the client of each of {examples} examples"
        ) from None
    parts = parts or [np.flatnonzero(owners == own) for own in np.unique(np.asarray(owners))]
    if len(parts) != clients or not all(map(len, parts)):
        raise ValueError(
            f"{name} must give examples to {clients} clients (got "
            f"{sum(map(bool, map(len, parts)))})"
        )
    if any(own.dtype.kind not in "iu" or own.min() < 0 or own.max() >= examples for own in parts):
        raise ValueError(f"{name} must give whole indices from 0 to {examples - 1}")
    return [own.astype(np.int64) for own in parts]


def _split(
    labels: np.ndarray,
    sizes: np.ndarray,
    kind: str,
    rng: np.random.Generator,
    alpha: float,
    shards: int,
) -> list[np.ndarray]:
    clients = len(sizes)
    needed = clients * max(_LEAST_EXAMPLES, shards if kind == "shards" else 0)
    if len(labels) < needed:
        raise ValueError(
            f"{clients} clients need at least {needed} training examples (got {len(labels)})"
        )
    order = rng.permutation(len(labels))
    owners = np.empty(len(labels), dtype=int)
    if kind == "iid":
        owners[order] = _deal(len(labels), sizes)
    elif kind == "shards":
        holders = rng.permutation(np.repeat(np.arange(clients), shards))
        by_label = order[np.argsort(labels[order], kind="stable")]
        owners[by_label] = holders[_deal(len(labels), sizes[holders])]
    else:
        for label in np.unique(labels):
            members = order[labels[order] == label]
            owners[members] = _deal(len(members), sizes * rng.dirichlet(np.full(clients, alpha)))

    counts = np.bincount(owners, minlength=clients)
    for client in np.flatnonzero(counts < _LEAST_EXAMPLES):
        while counts[client] < _LEAST_EXAMPLES:  # the largest client gives up one example
            donor = counts.argmax()
            owners[rng.choice(np.flatnonzero(owners == donor))] = client
            counts[[donor, client]] += (-1, 1)
    return np.split(np.argsort(owners, kind="stable"), np.cumsum(counts)[:-1])


def _deal(count: int, shares: np.ndarray) -> np.ndarray:
    """Return `count` indices into `shares`, in runs as long as the shares."""
    ends = np.rint(np.cumsum(shares) / shares.sum() * count).astype(int)
    return np.repeat(np.arange(len(shares)), np.diff(ends, prepend=0))
