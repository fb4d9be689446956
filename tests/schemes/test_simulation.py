"""Simulated errors against closed forms, and the fast path against the symbol path."""

import math

import pytest
import torch
from helpers import NOISELESS, RANGE, db, nmse, normal, simulate, uniform
from hypothesis import given
from hypothesis import strategies as st
from reference import ANALOG_NMSE, DIGITAL_NMSE

import airfl
from airfl import theory
from airfl.theory.detection import detection_error
from airfl.theory.errors import slice_weights


@pytest.fixture(scope="module")
def ten():
    return uniform(10, 2**20 + 1)


@pytest.mark.parametrize(("slices", "snr_db", "detector", "expected"), DIGITAL_NMSE)
def test_digital_is_within_0_2_db_of_the_reference(ten, slices, snr_db, detector, expected):
    # Rare errors in high slices set the variance. Draw until 0.2 dB is four standard errors.
    slots = zip(slice_weights(slices), slices, strict=True)
    rare = sum((w / 10) ** 2 * detection_error(b, 10, snr_db, detector) for w, b in slots)
    draws = math.ceil((2 + rare / expected**2) / (0.045 / 4) ** 2 / ten.shape[1])
    error, _ = simulate(ten, airfl.Digital(slices, detector=detector), snr_db, draws)
    assert db(error) == pytest.approx(db(expected), abs=0.2)


@pytest.mark.parametrize("literal", [False, True])
def test_analog_matches_the_reference(ten, literal):
    for snr_db, expected in ANALOG_NMSE.items():
        error, doubt = simulate(ten[:, :200_001], airfl.Analog(), snr_db, literal=literal)
        assert error == pytest.approx(expected, abs=4 * doubt)


@pytest.mark.parametrize("detector", ["ml", "map", "map-exact", "mmse"])
@pytest.mark.parametrize(
    ("clients", "slices", "snr_db"),
    [
        (1, (1, 1, 1), -5),
        (1, (14,), 20),
        (2, (3, 2), 13),
        (37, (4, 1, 2), 3),
        (256, (1,) * 6, 7),
        (1000, (1,) * 4, -25),
        (1000, (7, 3), 15),
    ],
)
def test_any_client_count_slicing_and_detector_matches_theory(clients, slices, snr_db, detector):
    scheme = airfl.Digital(slices, detector=detector)
    error, doubt = simulate(uniform(clients, min(100_000, 10**7 // clients)), scheme, snr_db)
    assert error == pytest.approx(theory.nmse(scheme, clients, snr_db), abs=4 * doubt)


@given(
    st.lists(st.integers(1, 8), min_size=1, max_size=4),
    st.sampled_from([1, 2, 9, 255, 256, 300]),
    st.integers(1, 33),
    st.sampled_from(["map", "map-exact", "ml", "mmse"]),
    st.booleans(),
)
def test_without_noise_digital_is_the_sum_of_the_quantized_values(
    slices, clients, values, detector, literal
):
    x, step = 1.2 * uniform(clients, values, dtype=torch.float64), 2 / 2 ** sum(slices)
    levels = (((x + 1) / step).floor().clamp(0, 2 ** sum(slices) - 1) + 0.5) * step - 1
    scheme = airfl.Digital(slices, detector=detector)
    result = airfl.aggregate(x, scheme, NOISELESS, scaling=RANGE, literal=literal)
    assert torch.equal(result.value, levels.sum(dim=0))
    # With no noise at all, every detector is skipped. At a thirtieth of a step, each one runs.
    faint = airfl.Channel(db((4 ** max(slices) - 1) / 12 * 30**2))
    result = airfl.aggregate(x, scheme, faint, scaling=RANGE, seed=0, literal=literal)
    torch.testing.assert_close(result.value, levels.sum(dim=0), rtol=0, atol=step / 1000)


@pytest.mark.parametrize("scheme", [airfl.Digital((3, 2, 1)), airfl.Digital(rounding="stochastic")])
@pytest.mark.parametrize("scaling", [airfl.Whiten(), airfl.MinMax()])
def test_without_noise_the_paths_agree_exactly_and_cost_the_same(scheme, scaling):
    x = normal(5, 70_001) ** 3
    fast, literal = (
        airfl.aggregate(x, scheme, NOISELESS, [1, 2, 3, 4, 5], scaling, seed=1, literal=literal)
        for literal in (False, True)
    )
    assert torch.equal(fast.value, literal.value)
    assert fast.channel_uses == literal.channel_uses
    assert fast.power.tolist() == pytest.approx(literal.power.tolist(), rel=1e-5)


@pytest.mark.parametrize(
    ("scheme", "snr_db"),
    [
        (airfl.Digital(), 0),
        (airfl.Digital(), 8),  # here the fast path draws only the harmful noise
        (airfl.Digital((2, 1), detector="map-exact"), 8),
        (airfl.Digital((2, 1), detector="mmse", prior="fitted"), 2),
        (airfl.Hybrid(), 7),
    ],
)
@pytest.mark.parametrize("identical_clients", [False, True])
def test_with_noise_the_paths_agree_statistically(scheme, snr_db, identical_clients):
    # Identical clients put every sum at an end of the lattice, where MAP's margin is least.
    x = uniform(1, 200_000).expand(10, -1) if identical_clients else uniform(10, 200_000)
    (fast, fast_doubt), (literal, literal_doubt) = (
        simulate(x, scheme, snr_db, literal=literal) for literal in (False, True)
    )
    assert fast == pytest.approx(literal, abs=4 * math.hypot(fast_doubt, literal_doubt))


@pytest.mark.parametrize(
    "scheme",
    [
        airfl.Adaptive(),
        airfl.Adaptive(mean_snr_db=18),
        airfl.Orthogonal(4),
        airfl.SignVote(slots=2),
        airfl.Digital(rounding="stochastic"),
    ],
)
@pytest.mark.parametrize("snr_db", [0, 8])
def test_other_schemes_match_their_prediction(scheme, snr_db):
    error, doubt = simulate(uniform(10, 200_000), scheme, snr_db)
    assert error == pytest.approx(theory.nmse(scheme, 10, snr_db), abs=4 * doubt, rel=0.01)


@pytest.mark.parametrize(
    "scheme", [airfl.Analog(), airfl.Digital(), airfl.Adaptive(), airfl.Hybrid()]
)
@pytest.mark.parametrize("snr_db", [0, 5, 9])
def test_predictions_for_whitened_values_are_within_half_a_db(scheme, snr_db):
    x = normal(10, 400_000)
    error = nmse(airfl.aggregate(x, scheme, airfl.Channel(snr_db), seed=0).value, x.sum(dim=0))
    assert db(error) == pytest.approx(db(theory.nmse(scheme, 10, snr_db, gaussian=True)), abs=0.5)


@pytest.mark.parametrize(
    ("snr_db", "target_db"), [(0, -17.9), (5, -25), (8, -33), (10, -40.3), (15, -60), (20, -82.4)]
)
def test_hybrid_plans_reach_the_target(snr_db, target_db):
    assert db(theory.nmse(airfl.Hybrid(), 10, snr_db)) <= target_db + 0.15


@pytest.mark.parametrize(("snr_db", "draws"), [(0, 1), (5, 1), (8, 1), (10, 4), (15, 48)])
def test_hybrid_simulates_to_its_prediction(ten, snr_db, draws):
    exact = ten.double().sum(dim=0)
    results = (
        airfl.aggregate(ten, airfl.Hybrid(), airfl.Channel(snr_db), scaling=RANGE, seed=seed)
        for seed in range(draws)
    )
    error = sum(nmse(result.value, exact) for result in results) / draws
    assert db(error) == pytest.approx(db(theory.nmse(airfl.Hybrid(), 10, snr_db)), abs=0.3)


@pytest.mark.parametrize(("slots", "snr_db"), [(1, 10), (1, 20), (1, 30), (2, 10), (3, 15)])
def test_adaptives_prediction_counts_the_power_that_normal_values_leave(slots, snr_db):
    x, scheme = normal(10, 100_000), airfl.Adaptive(slots)
    error = nmse(airfl.aggregate(x, scheme, airfl.Channel(snr_db), seed=0).value, x.sum(dim=0))
    assert db(error) == pytest.approx(db(theory.nmse(scheme, 10, snr_db, gaussian=True)), abs=1)


@pytest.mark.parametrize("detector", ["ml", "map", "map-exact", "mmse"])
@pytest.mark.parametrize("literal", [False, True])
def test_hybrid_does_not_lose_to_analog_on_identical_clients(detector, literal):
    x = normal(1, 60_000).expand(30, -1)
    analog, hybrid = (
        nmse(airfl.aggregate(x, s, airfl.Channel(6), seed=0, literal=literal).value, x.sum(dim=0))
        for s in (airfl.Analog(), airfl.Hybrid(detector=detector))
    )
    assert db(hybrid) < db(analog) + 0.3


def test_both_paths_fit_a_prior_on_the_same_frame():
    x, scheme = uniform(300, 16_000), airfl.Digital(prior="fitted")
    quick, literal = (simulate(x, scheme, -45, 3, literal=own)[0] for own in (False, True))
    assert db(quick) == pytest.approx(db(literal), abs=0.3)
