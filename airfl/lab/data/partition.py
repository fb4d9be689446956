"""Split the training examples among clients. Every example goes to exactly one."""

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
) -> list[np.ndarray]:
    """Return each client's indices into `labels`.

    "iid" deals at random. "dirichlet" deals each class by shares drawn from Dir(alpha). "shards"
    sorts by label, and gives each client `shards` contiguous pieces. Each client's share is also
    multiplied by e^(imbalance·n), with n standard normal.
    """
    needed = clients * max(_LEAST_EXAMPLES, shards if kind == "shards" else 0)
    if len(labels) < needed:
        raise ValueError(
            f"{clients} clients need at least {needed} training examples (got {len(labels)})"
        )
    sizes = np.exp(imbalance * rng.standard_normal(clients))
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
