import math
from dataclasses import dataclass, field

import numpy as np
import pytest
import torch
from helpers import RADIO_SCHEMES, RANGE, db, nmse, normal, uniform
from scipy import special, stats

import airfl

PAIRS = 20_000
SUPERPOSED = [scheme for scheme in RADIO_SCHEMES if not isinstance(scheme, airfl.Orthogonal)]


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
    "scheme", [airfl.Analog(), airfl.Digital(bits=18), airfl.Hybrid(), airfl.Coded()]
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


@pytest.mark.parametrize("scheme", SUPERPOSED, ids=repr)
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


def test_each_client_has_a_phase_error_of_its_own():
    x, channel = (
        uniform(1, 200_000).expand(10, -1),
        airfl.Channel(math.inf, phase_error_deg=10, coherence=6),
    )
    result = airfl.aggregate(x, airfl.Analog(), channel, scaling=RANGE, seed=0)
    mean = math.exp(-(math.radians(10) ** 2) / 2)
    expected = (1 - mean) ** 2 + (1 - mean**2) / 10
    assert nmse(result.value, x.sum(dim=0)) == pytest.approx(expected, rel=0.03)


def test_estimation_error_is_relative_to_the_mean_gain():
    x = uniform(10, 200_000)
    channel = airfl.Channel(math.inf, fading="chi2", kappa=400, estimation_error=1e-3, coherence=6)
    result = airfl.aggregate(x, airfl.Analog(), channel, scaling=RANGE, seed=0)
    assert nmse(result.value, x.sum(dim=0)) == pytest.approx(1e-3, rel=0.03)


def test_clients_truncate_by_their_estimate():
    result = one_block_a_pair(
        fading="rayleigh", power_control="truncated", threshold=0.5, estimation_error=1
    )
    assert result.silent_share.mean() == pytest.approx(
        1 - math.exp(-0.25), abs=2 / math.sqrt(10 * PAIRS)
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"fading": "rayleigh", "path_loss_db": [20] * 10},
        {"fading": "rician", "power_limit": 2},
        {"fading": "chi2", "kappa": 4, "threshold": 0.3},
        {"gains": np.random.default_rng(0).normal(size=(10, 500))},
    ],
)
def test_truncation_keeps_the_power_limit_under_estimation_error(settings):
    result = one_block_a_pair(power_control="truncated", estimation_error=0.3, **settings)
    assert result.transmit_power.mean() == pytest.approx(settings.get("power_limit", 1), rel=0.06)


def test_the_level_follows_the_weakest_path():
    assert one_block_a_pair(
        2, power_control="weakest", path_loss_db=[3, 7]
    ).snr_db == pytest.approx(3)
    result = one_block_a_pair(
        2, fading="rayleigh", power_control="truncated", threshold=0.3, path_loss_db=[3, 7]
    )
    assert result.snr_db == pytest.approx(3 - db(special.exp1(0.3)), abs=1e-4)
    assert result.transmit_power.tolist() == pytest.approx([10**-0.4, 1], rel=0.04)


@pytest.mark.parametrize("scheme", [airfl.Analog(1), airfl.Digital(bits=12, slots=1)], ids=repr)
def test_unbiased_truncation_gives_a_far_client_its_weight(scheme):
    x = torch.zeros(4, 100_000)
    x[3] = 1
    settings = {"fading": "rayleigh", "power_control": "truncated", "path_loss_db": [0, 0, 0, 10]}

    def weight(unbiased):
        channel = airfl.Channel(math.inf, coherence=1, unbiased=unbiased, **settings)
        return float(
            airfl.aggregate(x, scheme, channel, [0.25] * 4, airfl.FixedRange(-1, 2), 0).value.mean()
        )

    assert weight(True) == pytest.approx(0.25, rel=4 * math.sqrt(3.5 / 50_000))
    assert weight(False) < 0.15


def test_one_seed_gives_every_scheme_the_same_fades():
    channel = airfl.Channel(
        math.inf, fading="rayleigh", power_control="truncated", threshold=0.7, coherence=60
    )

    def speakers(scheme):
        span = 2 * (60 // scheme.slots)
        x = torch.eye(10, span).repeat(1, 30 + scheme.slots)
        value = airfl.aggregate(x, scheme, channel, scaling=RANGE, seed=0).value
        return (value.view(-1, span)[:30, :10] > 0.5).tolist()

    first, *others = map(
        speakers, (airfl.Analog(6), airfl.Digital(), airfl.Analog(3), airfl.Hybrid(2))
    )
    assert others == [first] * 3
    assert len(set(map(tuple, first))) > 20


@dataclass(frozen=True)
class Listens(airfl.Scheme):
    heard: list = field(default_factory=list)

    def transmit(self, values, link):
        self.heard.append((link.clients, link.snr_db, values.shape[1]))
        return airfl.phy.unpack(link.send(airfl.phy.pack(values)[:, None])[0], values.shape[1])


def test_given_gains_are_cycled_and_a_scheme_is_told_the_snr_rounded_down(tmp_path):
    gains = np.array([[1, 0.5j, 2], [3, 3, 0]])
    np.save(tmp_path / "h.npy", gains)
    scheme, x = Listens(), uniform(2, 23).sign() * math.sqrt(12 / 23)  # of unit power
    channel = airfl.Channel(60.9, gains=tmp_path / "h.npy", power_control="weakest", coherence=2)
    assert channel == airfl.Channel(
        60.9, gains=torch.tensor(gains), power_control="weakest", coherence=2
    )
    result = airfl.aggregate(x, scheme, channel, scaling=RANGE, seed=0)
    assert sorted(scheme.heard) == [(1, 66, 7), (2, 54, 8), (2, 60, 8)]
    assert result.silent_share.tolist() == [0, 7 / 23]
    assert result.value[:8].tolist() == pytest.approx(x.sum(dim=0)[:8].tolist(), abs=0.01)


def test_given_gains_leave_a_seeds_other_draws_alone_and_go_on_in_the_next_round():
    x, settings = normal(3, 4000), {"phase_error_deg": 5}
    given, plain = (
        airfl.aggregate(x, airfl.Analog(), airfl.Channel(5, **settings | own), seed=0).value
        for own in ({"gains": np.full((3, 7), 2j)}, {})
    )
    torch.testing.assert_close(given, plain)
    air = airfl.Aggregator(airfl.Digital(), airfl.Channel(5, gains=[[1, 2, 4]]))
    assert [float(air(x[:1, :400]).transmit_power) for _ in range(4)] == [1, 1 / 4, 1 / 16, 1]


def test_selection_keeps_the_strongest_clients():
    result = one_block_a_pair(fading="rayleigh", power_control="weakest", select=3)
    assert result.silent_share.mean() == pytest.approx(0.7)
    third_strongest = -math.log(stats.beta(3, 8).median())
    assert result.snr_db == pytest.approx(10 + db(third_strongest), abs=0.1)


def test_the_largest_coherence_is_one_fade_a_round():
    channel = airfl.Channel(10, fading="rayleigh", power_control="truncated", coherence=2**62)
    silent = airfl.aggregate(normal(20, 70_001), airfl.Analog(1), channel, seed=0).silent_share
    assert set(silent.tolist()) == {0, 1}


@pytest.mark.parametrize("control", ["weakest", "truncated", "optimal", "none"])
def test_orthogonal_clients_have_their_own_rate_and_scale(control):
    x = normal(2, 100_000) * torch.tensor([[1], [0.01]])
    channel = airfl.Channel(
        10,
        fading="rayleigh",
        power_control=control,
        path_loss_db=[0, 10],
        power_limit=2,
        coherence=6,
    )
    result = airfl.aggregate(x, airfl.Orthogonal(6), channel, seed=0)
    rates = [math.exp(1 / snr) * special.exp1(1 / snr) / math.log(2) for snr in (20, 2)]
    assert result.channel_uses == pytest.approx(sum(600_000 / rate for rate in rates), rel=0.01)
    assert result.transmit_power.tolist() == pytest.approx([2, 2])
    expected = airfl.theory.nmse(airfl.Orthogonal(6), 1, 0, gaussian=True)
    assert nmse(result.value, x.sum(dim=0)) == pytest.approx(expected, rel=0.2)


def test_orthogonal_under_full_inversion_is_the_papers():
    result = airfl.aggregate(
        normal(2, 1000), airfl.Orthogonal(6), airfl.Channel(10, path_loss_db=[0, 10])
    )
    assert result.channel_uses == math.ceil(2 * 6000 / math.log2(11))
    assert result.transmit_power.tolist() == pytest.approx([1, 10])


@pytest.mark.parametrize(
    "channel", [airfl.Channel(15), airfl.Channel(15, fading="rayleigh")], ids=repr
)
def test_each_measured_scale_is_side_information(channel):
    schemes = airfl.Analog(), airfl.Adaptive(), airfl.Hybrid(), airfl.EnergySum()
    bits = [
        airfl.aggregate(normal(4, 5000), scheme, channel, seed=0).side_bits for scheme in schemes
    ]
    assert bits == [4 * 32 * scalars for scalars in (1, 2, 4, 2)]


@pytest.mark.parametrize(
    "scheme", [airfl.Analog(3), airfl.Digital((3, 1)), airfl.Hybrid(3)], ids=repr
)
@pytest.mark.parametrize(
    "settings",
    [
        {"fading": "rayleigh", "power_control": "truncated", "coherence": 61},
        {"fading": "rician", "power_control": "weakest"},
        {"fading": "rician", "power_control": "optimal", "phase_error_deg": 3},
        {"estimation_error": 0.003, "coherence": 6},
        {"ofdm": airfl.OFDM(profile="none", cfo_hz=60, timing_ns=5)},
        {"ofdm": airfl.OFDM(doppler_hz=30), "power_control": "truncated"},
    ],
    ids=str,
)
def test_the_quick_paths_agree_with_the_literal_one(scheme, settings):
    x = uniform(5, 60_001, dtype=torch.float64)

    def both(snr_db):
        channel = airfl.Channel(snr_db, **settings)
        return [
            airfl.aggregate(x, scheme, channel, scaling=RANGE, seed=0, literal=own)
            for own in (False, True)
        ]

    quick, literal = both(math.inf)
    assert (quick.value - literal.value).abs().median() < (0.02 if "ofdm" in settings else 1e-9)
    assert (quick.channel_uses, quick.side_bits) == (literal.channel_uses, literal.side_bits)
    assert quick.transmit_power.tolist() == pytest.approx(literal.transmit_power.tolist(), rel=1e-4)
    quick, literal = ((result.value - x.sum(dim=0)).square() for result in both(8))
    assert abs((quick - literal).mean()) < 4 * (quick - literal).std() / math.sqrt(60_001)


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
        ({"fading": "rayleigh", "unbiased": True}, "no effect without power_control='truncated'"),
        ({"fading": "rayleigh", "gains": np.ones((2, 1))}, "give one"),
        ({"gains": np.ones(2)}, r"shape \(clients, blocks\)"),
        ({"gains": np.ones((3, 1))}, r"gains must have size 2 \(got 3\)"),
        ({"gains": [[1], [np.nan]]}, "client 1, block 0"),
        ({"antennas": 4, "combiner": "mmse"}, "power_control='optimal'"),
        ({"select": 1}, "channels that differ"),
        ({"ofdm": airfl.OFDM(), "coherence": 60}, "OFDM has pilot_interval"),
        ({"ofdm": airfl.OFDM(pilot_interval=5)}, "pilot_interval must be at least"),
        ({"phase_error_deg": -1}, "phase_error_deg must be from 0"),
    ],
)
def test_impossible_channels_are_refused(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        airfl.aggregate(normal(2, 4), airfl.Digital(), airfl.Channel(10, **settings))
