import math

import numpy as np
import pytest
from helpers import normal
from scipy import stats

import airfl


@pytest.mark.parametrize(
    ("name", "loss_db", "shadowing_db"),
    [
        ("umi-los", 85.28, 4),
        ("umi-nlos", 104.59, 7.82),
        ("uma-los", 82.88, 4),
        ("uma-nlos", 102.58, 6),
        ("indoor-los", 77.88, 3),
        ("indoor-nlos", 107.45, 8.03),
        ("log-distance", 103.33, 0),
    ],
)
def test_path_loss_and_shadowing_are_3gpps(name, loss_db, shadowing_db):
    cell = airfl.Cell(path_loss=name)
    assert cell.loss_db(100) == pytest.approx(loss_db, abs=0.01)
    distances, losses = cell.positions(20_000)
    assert (losses - cell.loss_db(distances)).std() == pytest.approx(shadowing_db, rel=0.02)
    above_m = {"umi": 8.5, "uma": 23.5, "ind": 2, "log": 0}[name[:3]]
    assert stats.kstest(distances**2 - above_m**2, stats.uniform(0, 1e4).cdf).statistic < 0.025


def test_line_of_sight_steepens_past_its_breakpoint():
    ground_m, knee_m = 1000, 4 * 9 * 0.5 * 3.5 / 0.3
    slant_m = math.hypot(ground_m, 8.5)
    expected = 32.4 + 40 * math.log10(slant_m) + 20 * math.log10(3.5)
    expected -= 9.5 * math.log10(knee_m**2 + 8.5**2)
    assert airfl.Cell(path_loss="umi-los").loss_db(slant_m) == pytest.approx(expected)


def test_the_link_budget_adds_up_in_db_and_in_joules():
    cell = airfl.Cell(
        distances_m=[100, 10], shadowing_db=0, fading=None, power_dbm=20, bandwidth_hz=1e7
    )
    result = airfl.aggregate(normal(2, 1000), airfl.Digital(), cell, seed=0)
    assert isinstance(cell, airfl.Channel)
    assert result.snr_db == pytest.approx(20 - 104.59 - (-174 + 70 + 5), abs=0.01)
    assert result.airtime_s == 3000 / 1e7
    seconds = 32 / np.log2(1 + 10 ** ((result.snr_db + np.array([0, 35.3])) / 10)) / 1e7
    assert result.side_airtime_s == pytest.approx(seconds.sum())
    assert result.joules.numpy() == pytest.approx([3e-5, 3e-5 * 10**-3.53] + 0.1 * seconds)
    assert airfl.aggregate(normal(2, 10), airfl.Digital(), airfl.Channel(10)).joules is None


def test_a_client_keeps_its_place_whoever_else_takes_part():
    cell = airfl.Cell(fading=None, power_control="full", seed=3)
    air, x = airfl.Aggregator(airfl.Digital(), cell), normal(3, 100)
    first, second = air(x, clients=[7, 0, 2]), air(x[:2], clients=[1, 7])
    assert first.transmit_power[0] == second.transmit_power[1] != second.transmit_power[0]
    losses = cell.positions(8)[1][[7, 0, 2]] - cell.loss_db(math.hypot(100, 8.5))
    assert first.transmit_power.tolist() == pytest.approx(np.power(10, losses / 10))
    with pytest.raises(ValueError, match="path of its own"):
        air(x, clients=list("abc"))


@pytest.mark.parametrize("control", ["truncated", "full", "weakest"])
def test_a_radius_that_places_nobody_decides_nothing(control):
    cells = (
        airfl.Cell(distances_m=[300, 80], power_control=control, coherence=20, radius_m=radius)
        for radius in (100, 5000)
    )
    near, far = (airfl.aggregate(normal(2, 4000), airfl.Analog(1), own, seed=0) for own in cells)
    assert (near.value.tolist(), near.joules.tolist()) == (far.value.tolist(), far.joules.tolist())
