"""Schemes on real model updates, at equal channel uses and a measured power of at most 1."""

import itertools

import pytest
import torch
from common import measure
from helpers import NOISELESS, db, gain, nmse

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


@pytest.mark.parametrize("scheme", [airfl.Digital(unbiased=True), airfl.Adaptive(unbiased=True)])
@pytest.mark.parametrize(
    "weights", [torch.ones(10), torch.logspace(-1, 0, 10)], ids=["equal", "unequal"]
)
def test_unbiased_schemes_have_unit_gain(updates, scheme, weights):
    for snr_db in range(-20, 21, 5):
        seeds = range(6 if snr_db < -10 else 1)
        mean = sum(
            airfl.aggregate(updates, scheme, airfl.Channel(snr_db), weights, seed=s).value
            for s in seeds
        ) / len(seeds)
        assert gain(mean, weights @ updates) == pytest.approx(1, abs=0.05)


def test_the_papers_detector_shrinks_the_update(updates):
    value = airfl.aggregate(updates, airfl.Digital(), airfl.Channel(-20), seed=0).value
    assert gain(value, updates.sum(dim=0)) == pytest.approx(0.09, abs=0.01)


def test_eight_antennas_bring_back_hybrids_lead(updates):
    channel = airfl.Channel(10, fading="rayleigh", antennas=8, power_control="weakest")
    analog, hybrid = (measure(updates, s, channel, 1)[0] for s in (airfl.Analog(), airfl.Hybrid()))
    assert hybrid < analog - 8


IMPAIRMENTS = [{"phase_error_deg": degrees} for degrees in (2, 4, 5, 6, 7, 8, 30)]
IMPAIRMENTS += [{"estimation_error": 10 ** (level / 10)} for level in (-30, -22, -19, -10)]


@pytest.mark.parametrize(
    ("snr_db", "impairment"), [*itertools.product((6, 15, 30), IMPAIRMENTS)], ids=str
)
def test_hybrid_plans_for_imperfect_inversion(updates, snr_db, impairment):
    channel = airfl.Channel(snr_db, coherence=120, **impairment)
    analog, digital, hybrid = (
        measure(updates, s, channel, 1)[0]
        for s in (airfl.Analog(), airfl.Digital(), airfl.Hybrid())
    )
    assert hybrid < min(analog + 0.3, digital + 1)


def test_adaptive_plans_for_imperfect_inversion_by_its_statistics_alone(updates):
    channel = airfl.Channel(25, phase_error_deg=5)
    adaptive, digital = (
        measure(updates, s, channel, 2)[0] for s in (airfl.Adaptive(), airfl.Digital())
    )
    assert adaptive < digital + 1
    plans = {airfl.aggregate(updates, airfl.Adaptive(), channel, seed=s).plan for s in range(3)}
    assert len(plans) == 1


@pytest.mark.parametrize(("snr_db", "lead_db"), [(0, -0.3), (3, -0.3), (8, 8), (12, 8), (20, 8)])
def test_coded_leads_hybrid(updates, snr_db, lead_db):
    assert (
        error_db(updates, airfl.Coded(), snr_db, 1)
        <= error_db(updates, airfl.Hybrid(), snr_db, 1) - lead_db
    )
