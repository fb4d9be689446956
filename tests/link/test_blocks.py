"""Frames that mix blocks of different SNR and speakers, against closed forms and gathered ones."""

import math

import numpy as np
import pytest
import torch
from helpers import RANGE, gain, uniform
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import airfl
from airfl.channel.blocks import Blocks
from airfl.link import layout as schedule
from airfl.link import mixed
from airfl.phy.detection import BlockReceivers

# The speakers and true SNR of each block, in turn. The quiet ones draw only their harmful noise.
KINDS = [(5, -6.1), (2, -3.2), (0, 0), (1, 2.9), (5, 7.9), (3, 9.6), (5, 15.5), (4, 16.9)]


class GatheredAnalog(airfl.Analog):
    """A subclass gets the blocks of one SNR and one number of speakers together."""


class GatheredDigital(airfl.Digital):
    pass


def channel_of(kinds, **settings):
    gains = np.array([[10 ** (snr / 20) * (k < count) for count, snr in kinds] for k in range(5)])
    return airfl.Channel(0, gains=gains, power_control="weakest", **settings)


def error_law(width, speakers, snr_db, detector):
    """Return each error of a slice sum and its chance, under a rule for the SNR rounded down."""
    prior = np.ones(1)
    for _ in range(speakers):
        prior = np.convolve(prior, np.full(2**width, 2.0**-width))
    sums = np.arange(len(prior))
    stretch = 1 + (detector == "map") / (speakers * 10 ** (math.floor(snr_db) / 10))
    edges = np.r_[-np.inf, sums[-1] / 2 + (sums[1:] - 0.5 - sums[-1] / 2) * stretch, np.inf]
    sigma = math.sqrt((4**width - 1) / 12 / 10 ** (snr_db / 10))
    chances = prior[:, None] * np.diff(stats.norm.cdf(edges, sums[:, None], sigma))
    return (sums - sums[:, None]).ravel(), chances.ravel()


@pytest.mark.parametrize("path", ["quick", "literal", "imperfect"])
@pytest.mark.parametrize("detector", ["map", "ml"])
@pytest.mark.parametrize("slices", [(1,), (2,), (1, 1, 2), (5, 5)], ids=str)
def test_each_block_errs_as_its_own_speakers_and_snr_say(slices, detector, path):
    span, count, step = 74, 400, 2 / 2 ** sum(slices)
    x = uniform(5, span * len(KINDS) * count, dtype=torch.float64)
    tilt = 1e-6 * (path == "imperfect")
    channel = channel_of(KINDS, coherence=len(slices) * span // 2, phase_error_deg=tilt)
    scheme = airfl.Digital(slices, detector=detector)
    result = airfl.aggregate(x, scheme, channel, scaling=RANGE, seed=0, literal=path == "literal")

    levels = ((x / step).floor() + 0.5).view(5, count, len(KINDS), span)
    heard = result.value.view(count, len(KINDS), span) / step
    for kind, (speakers, snr_db) in enumerate(KINDS):
        if not speakers:
            assert not heard[:, kind].any()
            continue
        errors = heard[:, kind] * speakers / 5 - levels[:speakers, :, kind].sum(dim=0)
        torch.testing.assert_close(errors, errors.round())
        variance = cumulant = 0.0  # those of independent slices add up
        for weight, width in zip(2.0 ** np.cumsum((0, *slices[:-1])), slices, strict=True):
            sizes, chances = error_law(width, speakers, snr_db, detector)
            second, fourth = (chances @ (weight * sizes) ** power for power in (2, 4))
            variance, cumulant = variance + second, cumulant + fourth - 3 * second**2
        doubt = math.sqrt((cumulant + 2 * variance**2) / errors.numel())
        assert float(errors.square().mean()) == pytest.approx(variance, abs=4 * doubt + 1e-9)
        assert abs(errors.mean()) <= 4 * math.sqrt(variance / errors.numel()) + 1e-9


@given(width=st.integers(1, 4), clients=st.integers(2, 30), snr_db=st.floats(5, 20))
def test_the_margin_is_the_most_noise_that_changes_no_decision(width, clients, snr_db):
    rules = BlockReceivers.of(width, np.array([clients]), np.array([snr_db]), "map")
    sums, margin = torch.arange(rules.top[0] + 1, dtype=torch.float64), rules.margins()[0]

    def unharmed(noise):
        samples = torch.stack([sums - noise, sums + noise])
        return bool((rules.decide(samples, *map(torch.from_numpy, rules)) == sums).all())

    assert margin <= 0 or unharmed(margin - 1e-9)
    assert not unharmed(max(margin, 0) + 1e-9)


@pytest.mark.parametrize(
    "options", [{"detector": "mmse"}, {"detector": "map-exact"}, {"prior": "fitted"}], ids=str
)
def test_receivers_with_a_table_for_each_snr_keep_their_own_rule(options):
    own, gathered = (
        airfl.aggregate(uniform(5, 8000), kind(**options), channel_of(KINDS), seed=0).value
        for kind in (airfl.Digital, GatheredDigital)
    )
    assert torch.equal(own, gathered)


def test_analog_has_the_noise_of_each_block():
    x = torch.zeros(5, 20 * len(KINDS) * 1000)
    channel = channel_of(KINDS, coherence=20)
    heard = airfl.aggregate(x, airfl.Analog(2), channel, scaling=RANGE, seed=0).value
    expected = [(5 / count) ** 2 / (6 * 10 ** (snr / 10)) if count else 0 for count, snr in KINDS]
    measured = heard.view(-1, len(KINDS), 20).square().mean(dim=(0, 2))
    assert measured.tolist() == pytest.approx(expected, rel=4 * math.sqrt(2 / 20_000))


def test_the_unbiased_gain_is_each_blocks_own():
    kinds = [(5, -15.0), (3, -8.0), (0, 0), (5, 12.0)]
    x = uniform(5, 400 * len(kinds) * 500)
    scheme = airfl.Digital(unbiased=True)
    heard = airfl.aggregate(x, scheme, channel_of(kinds), scaling=RANGE, seed=0).value
    for kind, (speakers, _) in enumerate(kinds):
        own, sent = (rows.unflatten(-1, (-1, len(kinds), 400))[..., kind, :] for rows in (heard, x))
        if speakers:  # at −15 dB the NMSE is under 10, so the gain's deviation is under 0.007
            mean = sent[:speakers].mean(dim=0).flatten()
            assert gain(own.flatten(), 5 * mean) == pytest.approx(1, abs=0.04)
        else:
            assert not own.any()


@given(
    length=st.integers(1, 400),
    coherence=st.integers(6, 700),
    control=st.sampled_from(["weakest", "truncated", "max-power"]),
    remembers=st.booleans(),
    pair=st.sampled_from(
        [
            (airfl.Analog(), GatheredAnalog()),
            (airfl.Digital((1, 3, 3)), GatheredDigital((1, 3, 3))),
            (airfl.Digital(bits=20, detector="ml"), GatheredDigital(bits=20, detector="ml")),
        ]
    ),
)
def test_without_noise_gathering_changes_nothing(length, coherence, control, remembers, pair):
    settings = {"threshold": 1} if control == "truncated" else {}
    channel = airfl.Channel(
        math.inf, fading="rayleigh", power_control=control, coherence=coherence, **settings
    )
    x, weights = uniform(3, length, dtype=torch.float64) + 0.5, [1, 2, 4]
    options = {"compression": airfl.ErrorFeedback()} if remembers else {}
    results = []
    for scheme in pair:
        air = airfl.Aggregator(scheme, channel, scaling=airfl.MinMax(), seed=length, **options)
        results.append([air(x, weights=weights) for _ in range(2)][1])
    own, gathered = results
    for name in ("value", "power", "transmit_power", "silent_share"):
        torch.testing.assert_close(
            getattr(own, name), getattr(gathered, name), rtol=1e-6, atol=1e-7
        )
    assert (own.channel_uses, own.lost_values) == (gathered.channel_uses, gathered.lost_values)
    assert sum(own.plans.values()) == sum(gathered.plans.values())


@pytest.mark.parametrize("control", ["full", "truncated", "max-power"])
@pytest.mark.parametrize("scaling", [RANGE, airfl.Whiten()], ids=repr)
def test_frames_joined_as_indices_give_the_same_sum(control, scaling):
    x = uniform(2, 1_100_001, dtype=torch.float64)
    channel = airfl.Channel(math.inf, fading="rayleigh", power_control=control)
    own, gathered = (
        airfl.aggregate(x, kind((4, 3)), channel, scaling=scaling, seed=0)
        for kind in (airfl.Digital, GatheredDigital)
    )
    torch.testing.assert_close(own.value, gathered.value)
    assert own.transmit_power.tolist() == pytest.approx(gathered.transmit_power.tolist())


@given(
    sizes=st.lists(st.integers(1, 30), min_size=1, max_size=12),
    span=st.integers(1, 25),
    frame=st.integers(1, 30),
    pointwise=st.booleans(),
)
def test_each_value_is_sent_once_in_its_own_block(sizes, span, frame, pointwise):
    length, snr_db = sum(sizes), np.array([3.5, 3.2, -1.5])
    blocks = Blocks(np.array([[1, 1, 1], [1, 0, 1]], bool), np.ones((2, 3)), snr_db)
    columns, storage = torch.arange(length).expand(2, -1), torch.empty(2, 30, dtype=torch.int64)
    frames = (storage[:, : own.shape[1]].copy_(own) for own in columns.split(sizes, dim=1))
    sent = []
    for group in schedule.groups(frames, length, blocks, span, frame, pointwise):
        places = (group.blocks[:, None] * span + np.arange(span)).ravel()
        assert group.values.tolist() == [places[places < length].tolist()] * 2
        known = [[(2, 3), (1, 3), (2, -2)][block % 3] for block in group.blocks]
        told = zip(*group.mix, strict=True) if group.mix else [group[2:4]] * len(known)
        assert list(told) == known
        assert pointwise or not group.mix
        sent += group.values[0].tolist()
    assert sorted(sent) == list(range(length))


def test_each_trial_is_hit_at_most_once_and_at_its_own_chance():
    chances, count = np.array([0, 0.01, 0.3, 0.8]), 20_000
    hits = mixed._hits(np.tile(chances, count), 3, np.random.default_rng(0))
    assert len(np.unique(hits)) == len(hits)
    measured = np.bincount(hits % 12, minlength=12).reshape(4, 3).T / count
    assert (abs(measured - chances) <= 4 * np.sqrt(chances * (1 - chances) / count)).all()
