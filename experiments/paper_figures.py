"""Does the simulator reproduce the paper's figures and numbers?"""

import sys

from common import Experiment, show

from airfl.lab import paper

if __name__ == "__main__":
    experiment = Experiment(__file__, __doc__)
    claims = paper.reproduce(experiment.out, values=20_000 if experiment.quick else 181_503)
    rows = ((claim.what, claim.paper, claim.ours, claim.holds) for claim in claims)
    show(f"Figures: {experiment.out}", ("quantity", "paper", "airfl", "holds"), rows)
    if not all(claim.holds for claim in claims):
        sys.exit(1)
