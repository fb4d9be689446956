"""Combiners and power controls against bounds, closed forms and a search."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import RANGE, db, gain, nmse, normal, uniform
from hypothesis import given
from hypothesis import strategies as st

import airfl
from airfl.channel import combining, policies


def rayleigh(clients, antennas, blocks=500):
    return (
        np.random.default_rng(0).normal(0, 0.5**0.5, (clients, blocks, 2 * antennas)).view(complex)
    )


def least(channels, combiner):
    return (np.abs(np.einsum("kbn,bn->kb", channels, combiner.conj())) ** 2).min(axis=0)


@pytest.mark.parametrize(
    ("clients", "antennas", "max_min_db", "eigenvector_db"),
    [
        (10, 4, -0.8, -7),
        (10, 8, 2.3, -5.3),
        (10, 16, 4.9, -3.8),
        (20, 4, -2.8, -11),
        (20, 8, 0.1, -10.3),
    ],
)
def test_combiners_reach_their_medians_and_keep_under_the_bound(
    clients, antennas, max_min_db, eigenvector_db
):
    h = rayleigh(clients, antennas)
    gains = least(h, combining.max_min(h))
    assert db(np.median(gains)) > max_min_db - 0.3
    assert db(np.median(least(h, combining.eigenvector(h)))) == pytest.approx(
        eigenvector_db, abs=1.2
    )
    shares = 1 / (np.abs(h) ** 2).sum(axis=2)
    mixed = np.einsum("kb,kbn,kbm->bnm", shares / shares.sum(axis=0), h, h.conj())
    assert (gains <= np.linalg.eigvalsh(mixed)[:, -1]).all()


def test_max_min_is_exact_for_orthogonal_clients_of_any_strength():
    strengths = np.array([1e-4, 1, 30])
    h = (np.eye(3) * np.sqrt(strengths))[:, None].astype(complex)
    assert db(least(h, combining.max_min(h))[0] * (1 / strengths).sum()) == pytest.approx(
        0, abs=0.3
    )


def error_of(policy, gains, noise):
    power, level = policy.allocate(gains, np.ones(len(gains)), noise, 1.0)
    assert power.max() <= 1 + 1e-12
    return ((np.sqrt(power * gains / level) - 1) ** 2).sum(axis=0) + noise / level


@given(st.lists(st.floats(0.01, 10), min_size=1, max_size=6), st.floats(0.001, 10))
def test_no_level_beats_optimal_power_control(gains, noise):
    gains, levels = np.array(gains)[:, None], np.geomspace(1e-3, 1e5, 4000)
    searched = ((np.sqrt(gains / levels).clip(max=1) - 1) ** 2).sum(axis=0) + noise / levels
    assert error_of(policies.Optimal(), gains, noise) <= searched.min() + 1e-12
    at_full_power = ((np.sqrt(gains / levels) - 1) ** 2).sum(axis=0) + noise / levels
    assert error_of(policies.MaxPower(), gains, noise) <= at_full_power.min() + 1e-12


@pytest.mark.parametrize(
    ("control", "error"), [("optimal", 0.5), ("weakest", 1), ("max-power", 0.8064)]
)
def test_power_controls_simulate_to_their_closed_forms(control, error):
    x = uniform(4, 200_000)
    channel = airfl.Channel(10, gains=np.sqrt([[0.1], [0.5], [1], [2]]) * 1j, power_control=control)
    result = airfl.aggregate(x, airfl.Analog(1), channel, scaling=RANGE, seed=0)
    assert db(4 * nmse(result.value, x.sum(dim=0))) == pytest.approx(db(error), abs=0.1)


def test_joint_mmse_beats_max_min_and_that_beats_the_eigenvector():
    x = uniform(10, 40_000)
    settings = {"fading": "rayleigh", "antennas": 4, "power_control": "optimal", "coherence": 100}
    errors = [
        nmse(
            airfl.aggregate(
                x, airfl.Analog(1), airfl.Channel(0, combiner=name, **settings), None, RANGE, 0
            ).value,
            x.sum(dim=0),
        )
        for name in ("mmse", "max-min", "eigenvector")
    ]
    assert errors[0] < 0.97 * errors[1] < 0.9 * errors[2]


@pytest.mark.parametrize(("antennas", "snr_db"), [(1, 10), (8, -10), (32, 10)])
def test_blind_combining_is_unbiased_with_its_closed_form_error(antennas, snr_db):
    x = uniform(10, 100_000)
    channel = airfl.Channel(
        snr_db,
        fading="rayleigh",
        antennas=antennas,
        power_control="none",
        combiner="blind",
        coherence=1,
    )
    value = airfl.aggregate(x, airfl.Analog(1), channel, scaling=RANGE, seed=0).value
    expected = (10 + 10 ** (-snr_db / 10)) / antennas
    assert db(nmse(value, x.sum(dim=0))) == pytest.approx(db(expected), abs=0.2)
    assert gain(value, x.sum(dim=0)) == pytest.approx(1, abs=6 * math.sqrt(expected / 100_000))


@dataclass(frozen=True)
class FirstAntenna(airfl.Policy):
    boost: float = 1.0

    def allocate(self, gains, weights, noise, limit):
        level = self.boost * limit * gains.min(axis=0)
        return level / gains, level

    def combine(self, channels):
        return 5 * np.eye(channels.shape[2])[[0] * channels.shape[1]]


def test_a_users_policy_equals_the_built_in_one_and_a_breach_is_flagged():
    x, h = normal(4, 9000), rayleigh(4, 3)
    own = airfl.aggregate(
        x, airfl.Digital(), airfl.Channel(15, gains=h, power_control=FirstAntenna()), seed=0
    )
    built_in = airfl.aggregate(
        x, airfl.Digital(), airfl.Channel(15, gains=h[..., 0], power_control="weakest"), seed=0
    )
    torch.testing.assert_close(own.value, built_in.value)
    assert not own.over_limit
    with pytest.warns(RuntimeWarning, match="over the power limit"):
        greedy = airfl.aggregate(
            x, airfl.Digital(), airfl.Channel(15, gains=h, power_control=FirstAntenna(10)), seed=0
        )
    assert greedy.over_limit
    assert greedy.transmit_power.max() > 3


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (1.0, "must return"),
        ((np.ones(3), 1.0), "power must be finite floats of shape"),
        ((1.0, 0.0), "above 0"),
    ],
)
def test_a_policys_mistake_is_named(answer, message):
    policy = type("Odd", (airfl.Policy,), {"allocate": lambda self, *_: answer})()
    with pytest.raises((TypeError, ValueError), match=message):
        airfl.aggregate(normal(2, 9), airfl.Analog(), airfl.Channel(10, power_control=policy))
