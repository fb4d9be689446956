"""Energy queues that weigh norms: speak when the update is worth its energy.

After Sun, Zhou, Niu and Gündüz, "Dynamic Scheduling for Over-the-Air Federated Edge Learning with
Energy Constraints" (arXiv 2106.00490). Here each client decides by a threshold, at a fixed level,
and by its true norm. The paper also counts the energy of computing, and so has to predict norms.
"""

from dataclasses import dataclass

import numpy as np

import airfl


@dataclass(frozen=True)
class EnergyQueue(airfl.Policy):
    """Q ← max(least, Q + E − budget), and a client speaks when Q·E < V·(its norm over the RMS)².

    E is the power that it takes to invert a block. The budget is the channel's `power_limit`.
    """

    v: float = 20.0
    long_term = True

    def decide(self, view: airfl.View) -> airfl.Decision:
        queues = np.array([view.state.get(client, self.v / 4) for client in view.clients])
        worth = self.v * view.norms**2 / (np.mean(view.norms**2) + 1e-300)
        inverse = 1 / view.gains.clip(min=1e-30)
        power = np.zeros_like(inverse)
        for block, cost in enumerate(view.symbol_power * inverse.T):
            speaks = queues * cost < worth
            power[:, block] = speaks * inverse[:, block]
            # A queue that never empties keeps a client from speaking at any price.
            queues = np.maximum(queues + speaks * cost - view.limit, self.v / 100)
        view.state.update(zip(view.clients, queues.tolist(), strict=True))
        view.log(queue=queues)
        return airfl.Decision(power, level=1.0)
