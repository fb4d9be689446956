"""Schemes on real model updates, at equal channel uses and a measured power of at most 1."""

import pytest
import torch
from common import measure
from helpers import NOISELESS, db, nmse

import airfl


def error_db(x, scheme, snr_db, draws=3, **options):
    error, power = measure(x, scheme, airfl.Channel(snr_db), draws, **options)
    assert power <= 1 + 1e-5
    return error


def test_whiten_beats_min_max_by_15_db(updates):
    plain = error_db(updates, airfl.Digital(), 15, scaling=airfl.MinMax())
    assert error_db(updates, airfl.Digital(), 15) <= plain - 15


@pytest.mark.parametrize(
    ("scheme", "snr_db", "lead_db"),
    [
        (airfl.Adaptive(), 15, 10),
        (airfl.Adaptive(), 20, 18),
        (airfl.Hybrid(), 8, 2),
        (airfl.Hybrid(), 10, 5),
        (airfl.Hybrid(), 15, 15),
    ],
)
def test_lead_over_rms_scaled_analog(updates, scheme, snr_db, lead_db):
    analog = airfl.Analog()
    assert error_db(updates, scheme, snr_db) <= error_db(updates, analog, snr_db) - lead_db
    uses = {
        airfl.aggregate(updates, s, airfl.Channel(snr_db)).channel_uses for s in (scheme, analog)
    }
    assert uses == {6 * 101_770 // 2}


@pytest.mark.parametrize("snr_db", [-10, -5, 0, 2, 3, 4, 5, 6, 7, 12, 20, 25, 30])
@pytest.mark.parametrize("weights", [None, torch.logspace(-2, 0, 10)], ids=["equal", "unequal"])
def test_hybrid_never_loses_to_analog(updates, snr_db, weights):
    x = updates if weights is None else updates * weights[:, None]
    assert error_db(x, airfl.Hybrid(), snr_db, 1) <= error_db(x, airfl.Analog(), snr_db, 1) + 0.3


@pytest.mark.parametrize("scheme", [airfl.Adaptive(), airfl.Hybrid()])
def test_planned_schemes_keep_to_the_power_budget_on_peaked_values(updates, scheme):
    result = airfl.aggregate(updates, scheme, airfl.Channel(20), scaling=airfl.MinMax(), seed=0)
    assert 0.99 < result.power.max() <= 1


def test_the_posterior_mean_helps_at_low_snr(updates):
    plain = error_db(updates, airfl.Digital(), 5, draws=1)
    assert error_db(updates, airfl.Digital(detector="mmse"), 5, draws=1) < plain - 0.7


@pytest.mark.parametrize("detector", ["map", "mmse"])
def test_a_fitted_prior_helps_on_peaked_values_and_not_on_whitened_ones(updates, detector):
    def gain_db(scaling):
        uniform, fitted = (
            error_db(updates, airfl.Digital(detector=detector, prior=prior), 0, 1, scaling=scaling)
            for prior in ("uniform", "fitted")
        )
        return uniform - fitted

    assert gain_db(airfl.MinMax()) > 8
    assert abs(gain_db(airfl.Whiten())) < 0.5


def test_stochastic_rounding_averages_out_where_nearest_rounding_cannot(updates):
    x = updates[:, -20_000:]

    def error_of_mean(rounding):
        scheme = airfl.Digital(bits=3, rounding=rounding)
        draws = [airfl.aggregate(x, scheme, NOISELESS, None, airfl.MinMax(), s) for s in range(100)]
        return db(nmse(torch.stack([draw.value for draw in draws]).mean(dim=0), x.sum(dim=0)))

    assert error_of_mean("stochastic") < error_of_mean("nearest") - 15
