"""The gallery's radio methods against closed forms."""

import math
import warnings

import numpy as np
import pytest
import torch
from energy_queue import EnergyQueue
from helpers import db, nmse, normal
from linear_receiver import LinearReceiver
from norm_and_channel import NormAndChannel
from scipy import optimize, special, stats
from surface_selection import SurfaceSelection

import airfl


@pytest.mark.parametrize("budget", [0.5, 1.5])
def test_a_queue_speaks_as_often_as_the_threshold_that_spends_its_budget(budget):
    channel = airfl.Channel(
        10, fading="rayleigh", coherence=1, power_control=EnergyQueue(200), power_limit=budget
    )
    air, x = airfl.Aggregator(airfl.SignVote(), channel), normal(4, 400).sign()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        silent = torch.stack([air(x).silent_share for _ in range(80)])[20:].mean()
    threshold = optimize.brentq(lambda t: special.exp1(t) - budget, 1e-6, 10)
    assert 1 - silent == pytest.approx(math.exp(-threshold), abs=0.015)
    powers = [own["mean_transmit_power"] for own in air.spending().values()]
    assert powers == pytest.approx([budget] * 4, rel=0.03)


def test_selection_by_channel_alone_has_its_order_statistic_and_by_norm_keeps_the_largest():
    def sent(by_norm, x):
        policy = NormAndChannel(3, by_norm)
        channel = airfl.Channel(10, fading="rayleigh", coherence=1, power_control=policy)
        return airfl.aggregate(x, airfl.SignVote(), channel, seed=0)

    third_strongest = -math.log(stats.beta(3, 8).median())
    assert sent(0, normal(10, 40_000)).snr_db == pytest.approx(10 + db(third_strongest), abs=0.1)
    sizes = torch.tensor([1, 5, 2, 4, 3.0])[:, None]
    assert sent(1, sizes * normal(5, 1000)).silent_share.tolist() == [1, 0, 1, 0, 0]


def test_a_surface_serves_the_client_that_is_kept():
    """The far one is never worth its noise, and the other gets every element in phase."""
    surface, levels = airfl.Surface(16, gain_db=0, direct=False), []
    options = {"path_loss_db": [0, 70], "coherence": "round", "power_control": SurfaceSelection()}
    air = airfl.Aggregator(airfl.SignVote(), airfl.Channel(0, surface=surface, **options))
    for _ in range(150):
        result = air(normal(2, 10))
        assert (result.silent_share.tolist(), result.logged) == ([0, 1], {"speakers": 1})
        levels.append(10 ** (result.snr_db / 10))
    doubt = np.std(levels) / math.sqrt(150)
    assert np.mean(levels) == pytest.approx(16 + 16 * 15 * math.pi**2 / 16, abs=4 * doubt)


@pytest.mark.parametrize(("clients", "antennas"), [(4, 8), (10, 32)])
def test_zero_forcing_has_its_closed_form_error_and_mmse_has_less(clients, antennas):
    x = normal(clients, 40_000)
    channel = airfl.Channel(
        0, fading="rayleigh", antennas=antennas, power_control="none", coherence=1
    )
    forced, least = (
        nmse(airfl.aggregate(x, LinearReceiver(own), channel, seed=0).value, x.sum(dim=0))
        for own in (True, False)
    )
    assert forced == pytest.approx(1 / (antennas - clients), rel=0.05)
    h = np.random.default_rng(0).normal(0, 0.5**0.5, (4000, antennas, 2 * clients)).view(complex)
    expected = np.linalg.inv(np.eye(clients) + h.conj().transpose(0, 2, 1) @ h).sum(axis=(1, 2))
    assert least == pytest.approx(expected.real.mean() / clients, rel=0.05)
