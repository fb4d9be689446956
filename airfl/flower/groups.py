"""Deal the clients into groups, and let one reply stand for each group's sum."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.random import Generator

from airfl.flower.arrays import Arrays
from airfl.flower.screening import Upload

_COUNTS = ("num-examples", "num_examples")


def dealt(uploads: Sequence[Upload], groups: int, rng: Generator) -> list[list[Upload]]:
    """Return at most `groups` random groups, whose sizes differ by one at most."""
    hands = np.array_split(rng.permutation(len(uploads)), groups)
    return [[uploads[place] for place in hand] for hand in hands if len(hand)]


def standing_for(members: Sequence[Upload], received: Mapping[str, Arrays], key: str) -> Upload:
    """Return a reply with the received arrays, the total weight under `key`, and mean metrics."""
    weights, metrics = [own.weight or 0.0 for own in members], dict[str, Any]()
    for name in members[0].metrics:
        values: list[Any] = [own.metrics.get(name) for own in members]
        if len(members) == 1:
            metrics[name] = values[0]
        elif all(isinstance(value, Real) for value in values):
            is_count = name in (key, *_COUNTS)
            metrics[name] = sum(values) if is_count else float(np.average(values, weights=weights))
    reply = members[0].replacing(received)
    return replace(reply, metrics=metrics, weight=sum(weights), is_group=True)
