"""Which sums withstand attackers, loud and quiet, and at what airtime?"""

from typing import Any

from common import Experiment

# Loud attackers flip their sign at ten times the size. Only "amplified" ones touch their symbols.
ATTACKS: dict[str, dict[str, Any]] = {
    "loud": {},
    "loud_without_cheating": {"attack": {"power": "hidden"}, "schemes": ["sign", "digital"]},
    "quiet": {"attack": {"type": "collusion", "scale": 1, "power": "limited"}},
}

if __name__ == "__main__":
    experiment = Experiment(__file__, __doc__)
    out = experiment.out
    for name, settings in ATTACKS.items():
        experiment.out = out / name
        counts = [5] if experiment.quick else [0, 5, 15] if name == "loud" else [5, 15]
        experiment.compare(sweep={"attack.clients": counts}, **settings)
