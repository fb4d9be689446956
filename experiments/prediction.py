"""Do Hybrid and Coded simulate to their predictions, and how often does a code block fail?

At high SNR much of the error comes from top-slice mistakes that occur once in millions of values,
so each point takes 2,048 code blocks, or 2^25 values.
"""

import math

import torch
from common import Experiment, show
from scipy import special

import airfl
from airfl.theory.coded import CodedPlan
from airfl.theory.hybrid import hybrid_nmse


def point(x: torch.Tensor, scheme: airfl.Scheme, snr_db: float, draws: int) -> list[str]:
    """Return the predicted and simulated NMSE, the power, and what failures add at most."""
    exact, error, power, failed = x.double().sum(dim=0), 0.0, 0.0, 0
    for seed in range(draws):
        result = airfl.aggregate(x, scheme, airfl.Channel(snr_db), None, airfl.FixedRange(), seed)
        error += float((result.value - exact).square().sum() / exact.square().sum()) / draws
        power, failed = max(power, float(result.power.max())), failed + result.failed_blocks
    ratios = [airfl.theory.nmse(scheme, len(x), snr_db), error]
    cells = [*(f"{10 * math.log10(ratio):.2f}" for ratio in ratios), f"{power:.3f}"]
    if not isinstance(result.plan, CodedPlan):
        return [*cells, "", ""]
    blocks = draws * x.shape[1] // 2**14
    # With 95% confidence the rate is below this, and a failed block errs as an uncoded one.
    rate = special.betaincinv(failed + 1, blocks - failed, 0.95)
    bound = 10 * math.log10(rate * hybrid_nmse(result.plan, len(x), snr_db, "ml"))
    return [*cells, f"{failed} of {blocks}", f"{bound:.1f}"]


if __name__ == "__main__":
    quick = Experiment(__file__, __doc__).quick
    x = torch.empty(10, 2**14 if quick else 2**20)
    x.uniform_(-1, 1, generator=torch.Generator().manual_seed(0))
    rows = [
        (type(scheme).__name__, snr, *point(x, scheme, snr, 1 if quick else 32))
        for scheme in (airfl.Hybrid(), airfl.Coded())
        for snr in ((5,) if quick else (0, 5, 8, 10, 15, 20))
    ]
    header = ("scheme", "SNR", "predicted", "simulated", "power", "failed", "bound")
    show("NMSE (dB)", header, rows)
