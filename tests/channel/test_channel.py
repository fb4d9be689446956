import math

import numpy as np
import pytest
import torch
from helpers import RADIO_SCHEMES, RANGE, db, nmse, normal, uniform
from scipy import special, stats

import airfl

PAIRS = 20_000


def one_block_a_pair(clients=10, **settings):
    """Send unit-power symbols, each pair of values in a fading block of its own."""
    channel = airfl.Channel(10, coherence=1, **settings)
    x = uniform(clients, 2 * PAIRS)
    return airfl.aggregate(x, airfl.Digital((1,)), channel, scaling=RANGE, seed=0)


@pytest.mark.parametrize(
    ("settings", "law"),
    [
        ({"fading": "rayleigh"}, stats.expon()),
        ({"fading": "chi2"}, stats.chi2(1)),
        ({"fading": "chi2", "kappa": 3}, stats.chi2(3)),
        ({"fading": "rician", "k_factor": 3}, stats.ncx2(2, 6, scale=1 / 8)),
    ],
)
def test_truncation_silences_and_spends_as_the_closed_forms_say(settings, law):
    result = one_block_a_pair(power_control="truncated", threshold=0.3, power_limit=2, **settings)
    silent, samples = law.cdf(0.3), 10 * PAIRS
    doubt = math.sqrt(silent * (1 - silent) / samples)
    assert result.silent_share.mean() == pytest.approx(silent, abs=4 * doubt)
    assert result.power.tolist() == pytest.approx((1 - result.silent_share).tolist())

    cost, square = (law.expect(lambda g, n=n: g**-n, lb=0.3) for n in (1, 2))
    doubt = math.sqrt((square / cost**2 - 1) / samples)
    assert result.transmit_power.mean() == pytest.approx(2, rel=4 * doubt)
    assert result.snr_db == pytest.approx(10 + db(2 / cost), abs=1e-4)


def test_without_a_threshold_each_client_truncates_to_keep_the_snr():
    result = one_block_a_pair(2, fading="rayleigh", power_control="truncated", path_loss_db=[0, 6])
    thresholds = -np.log(1 - result.silent_share.numpy())
    assert special.exp1(thresholds) == pytest.approx([1, 10**-0.6], rel=0.05)
    assert result.transmit_power.tolist() == pytest.approx([1, 1], abs=4 * 1.6 / math.sqrt(PAIRS))
    assert result.snr_db == 10


def test_full_inversion_reports_the_power_that_it_really_spends():
    finite = one_block_a_pair(fading="chi2", kappa=8)  # 1/χ²(8) has mean 1/6 and variance 1/72
    doubt = math.sqrt(1 / 72 / (10 * PAIRS))
    assert finite.transmit_power.mean() == pytest.approx(1 / 6, abs=4 * doubt)
    assert one_block_a_pair(fading="chi2", kappa=1).transmit_power.mean() > 1000
    lossy = one_block_a_pair(2, path_loss_db=(0, 20))
    assert lossy.transmit_power.tolist() == pytest.approx([1, 100])


def test_full_inversion_hides_the_fading_from_the_receiver():
    x, channel = uniform(10, 100_000), airfl.Channel(0, fading="rayleigh")
    result = airfl.aggregate(x, airfl.Digital(), channel, scaling=RANGE, seed=0)
    assert db(nmse(result.value, x.sum(dim=0))) == pytest.approx(db(0.1199059), abs=0.15)


def test_the_weakest_client_sets_the_snr():
    result = one_block_a_pair(fading="rayleigh", power_control="weakest")
    # The least of ten unit exponentials has median ln 2 / 10, estimated here to 1%.
    assert result.snr_db == pytest.approx(10 + db(math.log(2) / 10), abs=0.2)
    assert result.transmit_power.max() <= 1


def test_analog_under_the_weakest_client_errs_by_the_mean_inverse_gain():
    x = uniform(3, 200_000)
    channel = airfl.Channel(10, fading="chi2", kappa=12, power_control="weakest", coherence=6)
    result = airfl.aggregate(x, airfl.Analog(), channel, scaling=RANGE, seed=0)
    law = stats.chi2(12)
    inverse_gain = law.expect(lambda g: 3 * law.sf(g) ** 2 / g)
    assert nmse(result.value, x.sum(dim=0)) == pytest.approx(inverse_gain / 180, rel=0.03)


@pytest.mark.parametrize("scheme", [airfl.Adaptive(), airfl.Hybrid()])
def test_planned_schemes_follow_the_snr_of_each_block(scheme):
    x = normal(4, 60_000)
    channel = airfl.Channel(22, fading="rician", k_factor=20, power_control="weakest")
    planned, analog = (airfl.aggregate(x, s, channel, seed=0) for s in (scheme, airfl.Analog()))
    assert len(planned.plans) > 3
    assert sum(planned.plans.values()) == 60_000
    assert db(nmse(planned.value, x.sum(0))) < db(nmse(analog.value, x.sum(0))) - 10


@pytest.mark.parametrize(
    "scheme", [airfl.Analog(), airfl.Digital(bits=18), airfl.Hybrid(), airfl.Orthogonal(18)]
)
def test_each_block_is_the_weighted_mean_of_those_who_spoke(scheme):
    x, weights = uniform(3, 4001, dtype=torch.float64) + 5, torch.tensor([1.0, 2, 4]).double()
    channel = airfl.Channel(
        90, fading="rayleigh", power_control="truncated", threshold=1, coherence=18
    )
    result = airfl.aggregate(x, scheme, channel, weights, airfl.FixedRange(4, 6), seed=0)
    spoke = torch.cartesian_prod(*[torch.tensor([0.0, 1])] * 3) * weights
    candidates = (spoke @ x * 7 / spoke.sum(dim=1, keepdim=True)).nan_to_num()  # nobody: zero
    blocks = (candidates - result.value).abs().split(2 * (18 // scheme.slots), dim=1)
    gaps, who = torch.stack([block.amax(dim=1) for block in blocks]).min(dim=1)
    assert gaps.max() < 1e-3
    assert len(who.unique()) == 8
    assert result.lost_values == int((result.value == 0).sum()) > 0


@pytest.mark.parametrize("scheme", RADIO_SCHEMES, ids=repr)
def test_when_nobody_speaks_the_estimate_is_zero_and_reported(scheme):
    channel = airfl.Channel(10, fading="rayleigh", power_control="truncated", threshold=30)
    result = airfl.aggregate(normal(3, 1001), scheme, channel, seed=0)
    assert not result.value.any()
    assert (result.lost_values, result.power.sum()) == (1001, 0)


def test_phase_error_matches_its_closed_form():
    x, channel = uniform(10, 200_000), airfl.Channel(math.inf, phase_error_deg=10, coherence=6)
    result = airfl.aggregate(x, airfl.Analog(), channel, scaling=RANGE, seed=0)
    expected = 2 * (1 - math.exp(-(math.radians(10) ** 2) / 2))  # E|e^(jφ) − 1|²
    assert nmse(result.value, x.sum(dim=0)) == pytest.approx(expected, rel=0.02)


def test_small_estimation_error_is_its_own_nmse():
    x, channel = uniform(10, 200_000), airfl.Channel(math.inf, estimation_error=1e-3, coherence=6)
    result = airfl.aggregate(x, airfl.Analog(), channel, scaling=RANGE, seed=0)
    assert nmse(result.value, x.sum(dim=0)) == pytest.approx(1e-3, rel=0.02)


def test_a_client_of_zero_weight_keeps_its_place_among_the_path_losses():
    channel = airfl.Channel(10, path_loss_db=(0, 10, 20))
    result = airfl.aggregate(normal(3, 100), airfl.Digital(), channel, weights=[1, 0, 1])
    assert result.transmit_power.tolist() == pytest.approx([1, 0, 100])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fading": "raleigh"}, "Did you mean 'rayleigh'"),
        ({"kappa": 4}, "no effect without fading='chi2'"),
        ({"fading": "rayleigh", "threshold": 0.1}, "no effect without power_control='truncated'"),
        ({"power_control": "truncated"}, "no effect without a fading"),
        ({"fading": "rayleigh", "coherence": 5}, "coherence must be at least the scheme's 6 slots"),
        ({"path_loss_db": (1, 2, 3)}, r"path_loss_db must have size 2 \(got 3\)"),
        ({"path_loss_db": 3}, "one number a client"),
        ({"phase_error_deg": -1}, "phase_error_deg must be from 0"),
    ],
)
def test_impossible_channels_are_refused(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        airfl.aggregate(normal(2, 4), airfl.Digital(), airfl.Channel(10, **settings))
