import math
from pathlib import Path

import torch

import airfl

ROOT = Path(__file__).parents[1]
RANGE = airfl.FixedRange(-1, 1)
NOISELESS = airfl.Channel(math.inf)
RADIO_SCHEMES = [
    airfl.Analog(),
    airfl.Digital(),
    airfl.Adaptive(),
    airfl.Adaptive(mean_snr_db=18),
    airfl.Hybrid(),
    airfl.Orthogonal(),
    airfl.SignVote(),
    airfl.Coded(),
    airfl.Digital(unbiased=True),
]


def generator(seed=0):
    return torch.Generator().manual_seed(seed)


def uniform(clients, values, seed=0, dtype=torch.float32):
    return torch.empty(clients, values, dtype=dtype).uniform_(-1, 1, generator=generator(seed))


def normal(clients, values, seed=0, dtype=torch.float32):
    return torch.randn(clients, values, dtype=dtype, generator=generator(seed))


def db(ratio):
    return 10 * math.log10(ratio)


def nmse(estimate, exact):
    return float((estimate.double() - exact).square().sum() / exact.double().square().sum())


def gain(estimate, exact):
    return float(estimate.double() @ exact.double() / exact.double().square().sum())


def simulate(x, scheme, snr_db, draws=1, **options):
    """Return the NMSE on uniform values over `draws` seeds, and its standard error."""
    exact, channel = x.double().sum(dim=0), airfl.Channel(snr_db)
    results = (
        airfl.aggregate(x, scheme, channel, scaling=RANGE, seed=seed, **options)
        for seed in range(draws)
    )
    errors = torch.stack([(result.value - exact).square() for result in results]) / (len(x) / 3)
    # Draws share their values, so the columns are the independent samples.
    return float(errors.mean()), float(errors.mean(dim=0).std()) / math.sqrt(x.shape[1])


def flags(settings):
    return [f"--{key.replace('_', '-')}={value}" for key, value in settings.items()]
