"""A reflecting surface, a combiner and a selection of clients, chosen together.

After Liu, Yuan and Zhang, "Reconfigurable Intelligent Surface Enabled Federated Learning: A Unified
Communication-Learning Design Approach" (arXiv 2011.10282). Here the weakest client is dropped again
and again, with phases by max-min ascent; the paper has a search of its own.
"""

from dataclasses import dataclass

import numpy as np

import airfl


@dataclass(frozen=True)
class SurfaceSelection(airfl.Policy):
    """Minimize `caution`·(the share of weight left out)² + σ²/(η·(the weight that speaks)²).

    It needs `coherence="round"`.
    """

    caution: float = 4.0

    def decide(self, view: airfl.View) -> airfl.Decision:
        sending, chosen = view.symbol_power, np.ones(len(view.clients), bool)
        best, least = airfl.Decision(0.0, 1.0), np.inf
        while chosen.any():
            missing = self.caution * (view.weights[~chosen].sum() / view.weights.sum()) ** 2
            if missing >= least:
                break
            steered = view.assuming(sending * chosen)  # phases and combiner for these alone
            (gains,) = steered.gains.T.clip(min=1e-30)
            affordable = np.where(chosen, view.limit * gains / sending, np.inf)
            level = affordable.min()
            error = missing + view.noise / (level * view.weights[chosen].sum() ** 2)
            if error < least:
                power = (chosen * level / gains)[:, None]
                best, least = airfl.Decision(power, level, steered.combiner, steered.phases), error
            chosen[affordable.argmin()] = False
        view.log(speakers=np.count_nonzero(best.power))
        return best
