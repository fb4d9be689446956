import numpy as np
import pytest
import torch
from helpers import NOISELESS, db, nmse, uniform
from scipy import stats

import airfl

X = uniform(5, 3000, dtype=torch.float64).numpy() + 1.5
W = np.array([1, 2, 0, 3, 0.5])
EXPECTED = {
    "mean": np.average(X, axis=0, weights=W),
    "weighted-sum": W @ X,
    "geometric-mean": stats.gmean(X, weights=W[:, None]),
    "product": (X ** W[:, None]).prod(axis=0),
    "norm": np.sqrt(W @ X**2),
    "variance": np.average((X - np.average(X, axis=0, weights=W)) ** 2, axis=0, weights=W),
}


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.parametrize("scheme", [airfl.Ideal(), airfl.Analog()], ids=repr)
def test_without_noise_each_function_is_numpys(name, scheme):
    result = airfl.compute(X, name, scheme, NOISELESS, weights=W)
    np.testing.assert_allclose(result.value, EXPECTED[name], rtol=1e-9)
    sums = isinstance(scheme, airfl.Analog) * (1 + (name == "variance"))
    assert result.channel_uses == sums * 6 * 1500


@pytest.mark.parametrize("p", [1, 8, 300])
def test_max_and_min_keep_to_their_stated_bias(p):
    for name, ratio in (("max", lambda v: v / X.max(axis=0)), ("min", lambda v: X.min(axis=0) / v)):
        ratios = ratio(airfl.compute(1e6 * X, name, airfl.Ideal(), NOISELESS, p=p).value / 1e6)
        assert 1 - 1e-9 <= ratios.min() <= ratios.max() <= 5 ** (1 / p) + 1e-9


@pytest.mark.parametrize("name", airfl.functions.FUNCTIONS)
def test_strong_noise_stays_in_the_domain_and_precision_helps(name):
    x = torch.from_numpy(X).float()
    exact = airfl.compute(x, name, airfl.Ideal(), NOISELESS).value
    noisy = airfl.compute(x, name, airfl.Analog(), airfl.Channel(-20), seed=0).value
    assert (noisy.dtype, bool(noisy.isfinite().all())) == (torch.float32, True)
    analog, hybrid = (
        db(nmse(airfl.compute(x, name, s, airfl.Channel(20), seed=0).value, exact))
        for s in (airfl.Analog(), airfl.Hybrid())
    )
    assert hybrid < analog - 10


def test_a_users_pair_of_functions():
    x = X.reshape(5, 30, 100)
    result = airfl.compute(
        x, (torch.reciprocal, lambda total: 5 / total), airfl.Analog(), NOISELESS
    )
    np.testing.assert_allclose(result.value, stats.hmean(x))


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        ("geometric-mean", {}, r"needs x > 0 \(got 0 in x\[1\], entry 0\)"),
        ("max", {}, r"needs x ≥ 0 \(got -1 in x\[1\], entry 1\)"),
        ("maximum", {}, "unknown function"),
        ("mean", {"p": 4}, "p has no effect on mean"),
        ("min", {"weights": [1, 1]}, "weights has no effect on min"),
        ((torch.log, torch.exp), {}, r"x\[1\] lies outside the domain"),
        ((torch.neg, torch.sqrt), {}, "domain of `after`"),
        (torch.log, {}, "a name or a pair"),
    ],
)
def test_a_mistake_is_named(function, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        airfl.compute([[1.0, 2], [0, -1]], function, airfl.Ideal(), NOISELESS, **options)
