"""Does Hybrid simulate to its own prediction on uniform values?

At high SNR much of the error comes from top-slice mistakes that occur once in millions of values,
so the number of draws grows with the SNR.
"""

import math

import torch
from common import Experiment, measure, show

import airfl

DRAWS = {0: 4, 5: 4, 8: 8, 10: 16, 15: 128, 20: 1024}

if __name__ == "__main__":
    quick = Experiment(__file__, __doc__).quick
    x = torch.empty(10, 2**20).uniform_(-1, 1, generator=torch.Generator().manual_seed(0))
    rows = []
    for snr, draws in ({5: 1} if quick else DRAWS).items():
        predicted = 10 * math.log10(airfl.theory.nmse(airfl.Hybrid(), 10, snr))
        channel, scaling = airfl.Channel(snr), airfl.FixedRange(-1, 1)
        error, power = measure(x, airfl.Hybrid(), channel, draws, scaling=scaling)
        rows.append((snr, draws, f"{predicted:.2f}", f"{error:.2f}", f"{power:.3f}"))
    show("NMSE (dB), 2^20 values a draw", ("SNR", "draws", "predicted", "simulated", "power"), rows)
