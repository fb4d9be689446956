"""Selection by both the size of an update and the strength of its channel.

After Du, Jiang, Jiang, Shi and Han, "Gradient and Channel Aware Dynamic Scheduling for
Over-the-Air Computation in Federated Edge Learning Systems" (arXiv 2212.00491). Here a fixed number
speak, under a limit in each block; the paper also has energy queues, and keeps what was not sent.
"""

from dataclasses import dataclass

import numpy as np

import airfl


@dataclass(frozen=True)
class NormAndChannel(airfl.Policy):
    """The `count` clients with the highest score invert, to the level that all of them afford.

    A score is `by_norm`·norm² + (1 − `by_norm`)·√G, each over the largest of its kind.
    """

    count: int = 5
    by_norm: float = 0.5

    def decide(self, view: airfl.View) -> airfl.Decision:
        gains, sizes = view.gains.clip(min=1e-30), view.norms[:, None] ** 2 + 1e-300
        scores = self.by_norm * sizes / sizes.max()
        scores = scores + (1 - self.by_norm) * np.sqrt(gains / gains.max(axis=0))
        chosen = (-scores).argsort(axis=0).argsort(axis=0) < self.count
        affordable = view.limit * gains / view.symbol_power[:, None]
        level = np.where(chosen, affordable, np.inf).min(axis=0)
        return airfl.Decision(chosen * level / gains, level)
