"""What the tables say of power and side information."""

import csv

import numpy as np
import pytest

import airfl
from airfl import lab

pytestmark = [pytest.mark.usefixtures("no_figures"), pytest.mark.filterwarnings("ignore:under")]


class Strongest(airfl.Policy):
    def allocate(self, gains, weights, noise, limit):
        return 4.0 * (gains == gains.max(axis=0)), 4.0 * gains.max(axis=0)


class Tiring(airfl.Policy):
    def __init__(self):
        self.calls = 0

    def allocate(self, gains, weights, noise, limit):
        self.calls += 1
        return 1 / self.calls, 1 / self.calls


class Fading:
    def __init__(self):
        self.factors = iter(0.5 ** np.arange(1000))

    def __call__(self, number, rounds):
        return next(self.factors)


def test_power_is_the_largest_mean_of_one_client_and_each_is_listed(tiny, tmp_path):
    channel = {"gains": 0.1 + np.eye(4), "power_control": Strongest(), "coherence": 2**20}
    settings = {"schemes": "sign", "snr": 20, "rounds": 6, "channel": channel}
    (entry,) = lab.compare(**tiny | settings, out=tmp_path / "out").summary
    assert (entry.transmit_power, entry.peak_transmit_power) == pytest.approx(
        (4 * 2 / 6, 4), rel=1e-3
    )
    rows = list(csv.DictReader((tmp_path / "out/clients.csv").read_text().splitlines()))
    assert [6 * float(row["share_of_rounds"]) for row in rows] == pytest.approx([2, 2, 1, 1])
    total = sum(row["energy"] for row in lab.load_results(tmp_path / "out").rows)
    assert sum(float(row["energy"]) for row in rows) == pytest.approx(total)


def test_a_large_side_share_is_noted_unless_side_information_is_free(tiny, tmp_path):
    settings = tiny | {"schemes": "analog", "snr": -30}
    (counted,) = lab.compare(**settings, out=tmp_path / "counted").summary
    (free,) = lab.compare(**settings, side_information="free", out=tmp_path / "free").summary
    assert free.airtime_s == pytest.approx(counted.airtime_s * (1 - counted.side_share))
    for name, noted in (("counted", True), ("free", False)):
        assert ("side information is" in (tmp_path / name / "table.tex").read_text()) == noted


def test_no_run_shares_an_objects_state_with_another(tiny):
    def rows(snr):
        objects = {"channel": {"power_control": Tiring()}, "schedule": Fading()}
        results = lab.compare(**tiny | {"schemes": "analog", "snr": snr}, **objects)
        return [row for row in results.rows if row["snr_db"] == 10]

    assert rows([10]) == rows([0, 10])
