import math

import pytest
import torch
from helpers import RANGE, db, gain, nmse, uniform

import airfl

VALUES = 100_000


def blind(snr_db=10, **settings):
    return airfl.Channel(snr_db, fading="rayleigh", power_control="none", coherence=4, **settings)


@pytest.mark.parametrize("settings", [{}, {"phase_error_deg": 120}, {"antennas": 4}], ids=str)
def test_energy_sum_is_unbiased_with_its_closed_form_variance(settings):
    x = torch.tensor([0.5] * 7 + [-0.2] * 3)[:, None].expand(-1, VALUES)
    result = airfl.aggregate(x, airfl.EnergySum(), blind(0, **settings), scaling=RANGE, seed=0)
    noise = 0.5 / 2  # the strongest client's mean energy is 1 a symbol, so 2 for 0.5
    variance = ((3.5 + noise) ** 2 + (0.6 + noise) ** 2) / settings.get("antennas", 1)
    assert result.value.mean() == pytest.approx(2.9, abs=6 * math.sqrt(variance / VALUES))
    assert result.value.var() == pytest.approx(variance, rel=0.05)
    assert (result.channel_uses, result.power.max()) == (2 * VALUES, pytest.approx(1, abs=1e-4))


@pytest.mark.parametrize("settings", [{}, {"phase_error_deg": 120}], ids=str)
@pytest.mark.parametrize(("snr_db", "chance"), [(10, 6.1 / 20.2), (-10, 16 / 40)])
def test_the_fsk_vote_errs_as_its_closed_form_says(settings, snr_db, chance):
    x = torch.tensor([9.0] * 7 + [-0.1] * 3)[:, None].expand(-1, VALUES)
    result = airfl.aggregate(x, airfl.FSKVote(step=0.1), blind(snr_db, **settings), seed=0)
    assert (result.value == -1).float().mean() == pytest.approx(chance, abs=3 / math.sqrt(VALUES))
    assert result.power.tolist() == pytest.approx([1] * 10)


@pytest.mark.parametrize("scheme", [airfl.EnergySum(), airfl.FSKVote()], ids=repr)
def test_predictions_hold_on_uniform_values(scheme):
    x = uniform(10, VALUES + 1)
    value = airfl.aggregate(x, scheme, blind(0), scaling=RANGE, seed=0).value
    assert db(nmse(value, x.sum(dim=0))) == pytest.approx(
        db(airfl.theory.nmse(scheme, 10, 0)), abs=0.15
    )


@pytest.mark.parametrize(
    "channel",
    [blind(path_loss_db=[0, 5, 10, 15]), airfl.Channel(10, power_control="none", coherence=6)],
    ids=["path loss", "no fading"],
)
def test_without_power_control_energies_add_up_and_amplitudes_do_not(channel):
    x = uniform(4, VALUES) + uniform(1, VALUES, seed=1)
    energy, analog = (
        airfl.aggregate(x, s, channel, seed=0) for s in (airfl.EnergySum(), airfl.Analog(4))
    )
    assert gain(energy.value, x.sum(dim=0)) == pytest.approx(1, abs=0.03)
    assert gain(analog.value, x.sum(dim=0)) == pytest.approx(0, abs=0.03)
    assert not energy.over_limit
