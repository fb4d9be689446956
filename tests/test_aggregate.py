import gc
import math
import random
import subprocess
import sys
import weakref
from dataclasses import FrozenInstanceError, dataclass

import numpy as np
import pytest
import torch
from helpers import NOISELESS, RADIO_SCHEMES, RANGE, db, generator, nmse, normal, uniform
from hypothesis import given
from hypothesis import strategies as st

import airfl
from airfl.scaling.values import ClientValues

CHANNEL = airfl.Channel(15)
SCALINGS = [airfl.Whiten(), airfl.MinMax(), airfl.FixedRange(-3, 5)]


@given(
    st.sampled_from([1, 2, 15, 17, 100, 4097, 33_333, 140_001]),
    st.lists(st.sampled_from([0, 0.01, 1, 600]), min_size=1, max_size=4),
    st.sampled_from(SCALINGS),
    st.booleans(),
)
def test_every_scaling_is_linear_and_undone(values, weights, scaling, as_list):
    x = uniform(len(weights), values, dtype=torch.float64) + 1
    kept = x.clone()
    rows = [row.clone() for row in x] if as_list else x
    result = airfl.aggregate(rows, airfl.Analog(), NOISELESS, weights, scaling)
    assert torch.allclose(result.value, x.new_tensor(weights) @ x, rtol=0, atol=1e-9)
    assert result.channel_uses == (6 * math.ceil(values / 2) if any(weights) else 0)
    assert all(map(torch.equal, rows, kept))


def test_a_fixed_range_applies_before_weighting():
    x, weights = uniform(3, 1000), [100, 200, 700]
    result = airfl.aggregate(x, airfl.Digital(bits=12), NOISELESS, weights, RANGE)
    assert (result.value - x.new_tensor(weights) @ x).abs().max() <= 700 * 3 * 2**-12 * 1.01


@pytest.mark.parametrize("scheme", [airfl.Ideal(), *RADIO_SCHEMES], ids=repr)
class TestEveryScheme:
    @pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
    def test_keeps_dtype_and_shape(self, scheme, dtype):
        x = normal(1, 6 * 501).view(1, 6, 501).to(dtype).requires_grad_()
        value = airfl.aggregate(x, scheme, CHANNEL, seed=0).value
        assert (value.dtype, value.shape, value.requires_grad) == (dtype, (6, 501), False)
        assert nmse(value, x[0].detach()) < (0.5 if isinstance(scheme, airfl.SignVote) else 0.01)

    @pytest.mark.parametrize("scaling", SCALINGS[:2], ids=repr)
    def test_zeros_stay_zero(self, scheme, scaling):
        result = airfl.aggregate(torch.zeros(4, 99), scheme, airfl.Channel(-10), scaling=scaling)
        assert not result.value.any()
        assert result.power.isfinite().all()

    @pytest.mark.parametrize("size", [1e-30, 1e30])
    def test_error_does_not_depend_on_magnitude(self, scheme, size):
        x = normal(4, 5000)
        plain, scaled = (
            airfl.aggregate(x * s, scheme, airfl.Channel(5), seed=0) for s in (1, size)
        )
        expected = nmse(plain.value, x.double().sum(0))
        actual = nmse(scaled.value.double() / size, x.double().sum(0))
        assert actual == pytest.approx(expected, rel=0.05, abs=1e-12)

    def test_the_seed_alone_decides(self, scheme):
        x = normal(3, 2001)
        before = torch.get_rng_state(), random.getstate()
        first = airfl.aggregate(x, scheme, airfl.Channel(0), seed=7).value
        assert torch.equal(torch.get_rng_state(), before[0])
        assert random.getstate() == before[1]
        rows = [row.clone() for row in x]
        assert torch.equal(first, airfl.aggregate(rows, scheme, airfl.Channel(0), seed=7).value)
        other = airfl.aggregate(x, scheme, airfl.Channel(0), seed=8).value
        assert torch.equal(first, other) == isinstance(scheme, airfl.Ideal)

    @pytest.mark.parametrize("snr_db", [-100, 300, math.inf])
    @pytest.mark.parametrize("values", [0, 1, 64])
    def test_extremes_give_finite_estimates(self, scheme, snr_db, values):
        result = airfl.aggregate(normal(2, values), scheme, airfl.Channel(snr_db), seed=0)
        assert result.value.shape == (values,)
        assert result.value.isfinite().all()


def test_unseeded_calls_and_a_shared_generator_draw_new_noise():
    x = normal(2, 100)
    for seed in (None, generator()):
        first, second = (airfl.aggregate(x, airfl.Analog(), CHANNEL, seed=seed) for _ in range(2))
        assert not torch.equal(first.value, second.value)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: x,
        lambda x: x[:, ::-1][:, ::-1],
        np.asfortranarray,
        lambda x: x.astype(">f8"),
        list,
        lambda x: x.tolist(),
    ],
)
def test_numpy_in_gives_numpy_out(make):
    x = uniform(3, 37, dtype=torch.float64).numpy()
    result = airfl.aggregate(make(x), airfl.Analog(), NOISELESS, weights=np.array([1, 2, 3]))
    assert isinstance(result.value, np.ndarray)
    assert isinstance(result.power, np.ndarray)
    assert result.value == pytest.approx([1, 2, 3] @ x)


def test_a_strided_tensor_gives_what_its_copy_does():
    x = normal(999, 5).T
    for scaling in SCALINGS:
        view, copy = (
            airfl.aggregate(data, airfl.Digital(), airfl.Channel(3), scaling=scaling, seed=0).value
            for data in (x, x.contiguous())
        )
        assert torch.equal(view, copy)


def test_power_is_measured_on_the_symbols_sent():
    # Zero has index 100000₂, so its low slice is at the edge: 2·(3.5·d)² = 7/3, the top 1/21.
    peaked = airfl.aggregate(torch.zeros(2, 100), airfl.Digital((3, 3)), CHANNEL, scaling=RANGE)
    assert peaked.power.tolist() == pytest.approx([(7 / 3 + 1 / 21) / 2] * 2)
    x = normal(1, 1000) * torch.tensor([[1.0], [0.5], [9.0]])
    analog = airfl.aggregate(x, airfl.Analog(), CHANNEL, weights=[1, 1, 0])
    assert analog.power.tolist() == pytest.approx([1, 0.25, 0], rel=1e-5)


def test_side_information_and_airtime_are_counted():
    x, channel = normal(4, 1002), airfl.Channel(0, symbol_rate=1000)
    results = [airfl.aggregate(x, airfl.Digital(), channel, scaling=s) for s in SCALINGS]
    assert [result.side_bits for result in results] == [4 * 32, 4 * 64, 0]
    assert (results[0].airtime_s, results[0].side_airtime_s) == pytest.approx((3.006, 0.128))
    assert airfl.aggregate(x, airfl.Orthogonal(5), channel).channel_uses == 4 * 1002 * 5


def test_whiten_does_not_clip_a_sparse_update_of_a_large_model():
    x = torch.zeros(2, 2_000_000)
    x[0, 12_345], x[1, -1] = 1, -1
    result = airfl.aggregate(x, airfl.Digital(bits=12, slots=6), NOISELESS, seed=0)
    assert db(nmse(result.value, x.sum(dim=0))) < -35


def test_adaptive_follows_snr_and_clients_and_reports_its_plan():
    def plan(scheme, clients, snr_db):
        x, channel = uniform(clients, 2000), airfl.Channel(snr_db)
        return airfl.aggregate(x, scheme, channel, scaling=RANGE, seed=0).plan

    assert plan(airfl.Adaptive(6, 18), 10, 10) == airfl.Digital((5, 1, 1, 1, 1, 1))
    assert plan(airfl.Adaptive(6, 18), 10, 20) == airfl.Digital((2, 2, 2, 2, 1, 1))
    assert plan(airfl.Adaptive(), 2, 15) != plan(airfl.Adaptive(), 500, 15)
    assert airfl.Adaptive().plan(10, 20, True).clip > airfl.Adaptive().plan(10, 10, True).clip


def test_sign_vote_is_the_majority_times_the_step():
    x = torch.tensor([[1.0, -1, 9, -2], [2, -1, -1, 3], [-5, -1, -1, 1]])
    fixed = airfl.aggregate(x, airfl.SignVote(step=0.5), NOISELESS, weights=[1, 1, 6])
    assert fixed.value.tolist() == pytest.approx([4, -4, -4, 4])
    assert (fixed.channel_uses, fixed.power.tolist()) == (2, pytest.approx([1, 1, 1]))
    assert airfl.aggregate(x, airfl.SignVote(), NOISELESS).plan.step == pytest.approx(
        x.abs().mean()
    )


def test_exact_zeros_do_not_bias_the_vote():
    result = airfl.aggregate(torch.zeros(3, 40_000), airfl.SignVote(step=1 / 3), CHANNEL, seed=0)
    assert abs(result.value.mean()) < 4 / math.sqrt(40_000)


@dataclass(frozen=True)
class Once(airfl.Scheme):
    def transmit(self, values, link):
        gain = 1 / (math.sqrt(2) * link.rms)
        received = link.send(airfl.phy.pack(values * gain)[:, None])
        return airfl.phy.unpack(received[0], values.shape[1]) / gain


@pytest.mark.parametrize(
    "channel", [CHANNEL, airfl.Channel(5, fading="rician", power_control="truncated")]
)
def test_a_users_scheme_gets_scaling_fading_and_accounting(channel):
    x = normal(4, 9001)
    own = airfl.aggregate(x, Once(), channel, seed=0)
    analog = airfl.aggregate(x, airfl.Analog(1), channel, seed=0, literal=True)
    assert torch.allclose(own.value, analog.value, atol=1e-4)
    assert own.channel_uses == analog.channel_uses
    assert torch.allclose(own.power, analog.power)


def call(x=None, scheme=None, channel=CHANNEL, **options):
    x = torch.ones(2, 3) if x is None else x
    return lambda: airfl.aggregate(x, scheme or airfl.Digital(), channel, **options)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (
            call(torch.tensor([[0, 1], [2, math.nan]])),
            r"x must be finite \(got nan in x\[1\], entry 1",
        ),
        (call([np.ones(2), np.array([-np.inf, 0])], weights=[1, 0]), r"-inf in x\[1\]"),
        (call([torch.ones(2), torch.ones(3)]), r"x\[1\] must have the shape of x\[0\], \(2,\)"),
        (call([torch.ones(2), torch.ones(2).double()]), r"x\[1\] must have the dtype"),
        (call(torch.ones(5)), r"x must have shape \(clients, values\) \(got \(5,\)\)"),
        (call([]), "number of clients in x"),
        (call(torch.ones(100_001, 1)), r"from 1 to 100000 \(got 100001\)"),
        (call(torch.ones(2, 2, dtype=torch.int64)), "floating point .got torch.int64"),
        (call([["a"], ["b"]]), r"x\[0\] must be an array of real numbers"),
        (call(torch.full((3, 2), 6e4).half()), "not finite in torch.float16"),
        (call(weights=[1, -2]), r"weights\[1\] must be at least 0 \(got -2\)"),
        (call(weights=[1, math.nan]), r"weights\[1\] must be finite"),
        (call(weights=[1]), r"weights must have size 2 \(got 1\)"),
        (call(seed=-1), "seed must be from 0"),
        (call(scheme="digital"), "scheme must be a scheme"),
        (call(channel=10), r"channel must be a channel.*got 10"),
        (call(scaling=airfl.Whiten), "scaling must be a scaling"),
        (call(scheme=airfl.Digital(clip=3), scaling=RANGE), "needs Whiten"),
        (call(scheme=airfl.Digital((30,), detector="mmse")), "lattice points"),
        (lambda: airfl.Digital((2, 0)), r"slices\[1\] must be from 1 to 32 \(got 0\)"),
        (lambda: airfl.Digital(()), "slices must hold 1 to 32 bits"),
        (lambda: airfl.Digital(6), "slices must be a sequence"),
        (lambda: airfl.Digital(bits=4, slots=6), "slots=6, bits=4"),
        (lambda: airfl.Digital((1, 1), bits=6), "disagrees"),
        (lambda: airfl.Digital(detector="mpa"), "unknown detector 'mpa'. Did you mean 'map'"),
        (lambda: airfl.Digital(detector="ml", prior="fitted"), "uses a prior"),
        (lambda: airfl.Analog(2.5), r"slots must be a whole number \(got 2.5\)"),
        (lambda: airfl.Adaptive(33), "slots must be from 1 to 32"),
        (lambda: airfl.SignVote(0), "step must be above 0"),
        (lambda: airfl.FixedRange(1, 1), "high must be above low"),
        (lambda: airfl.Channel(math.nan), r"snr_db must be finite \(got nan\)"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises((ValueError, TypeError, OverflowError), match=message):
        attempt()


def test_settings_are_frozen_values():
    assert airfl.Digital(bits=10, slots=6) == airfl.Digital([2, 2, 2, 2, 1, 1])
    assert len({airfl.Digital(), airfl.Digital(bits=6), airfl.Digital(slots=6)}) == 1
    with pytest.raises(FrozenInstanceError):
        airfl.Digital().slices = (6,)


def test_importing_airfl_loads_no_heavy_library():
    code = "import sys, airfl; print({'flwr', 'torchvision', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("scheme", [*RADIO_SCHEMES, airfl.EnergySum(), airfl.FSKVote()], ids=repr)
@pytest.mark.parametrize(
    "channel",
    [
        airfl.Channel(9),
        airfl.Channel(20, fading="rayleigh", antennas=2, power_control="weakest", select=2),
        airfl.Channel(20, ofdm=airfl.OFDM(doppler_hz=5), power_control="truncated"),
    ],
    ids=["plain", "antennas", "grid"],
)
def test_torchs_default_device_is_never_used(scheme, channel):
    x = normal(3, 2000)
    with torch.device("meta"):  # a tensor that named no device would hold no values
        value = airfl.aggregate(x, scheme, channel, [1, 2, 3], seed=0).value
    assert torch.equal(value, airfl.aggregate(x, scheme, channel, [1, 2, 3], seed=0).value)


def test_values_on_a_device_without_float64_are_summed_on_the_cpu():
    values = ClientValues(lambda k: torch.ones(3), 2, 3, torch.float32, torch.device("mps"))
    assert values.with_float64().weighted_sum(torch.ones(2)).tolist() == [2, 2, 2]


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("entry", [0, 77_777, 2**17])
def test_a_long_row_is_checked_to_its_end(bad, entry):
    x = torch.ones(2, 2**17 + 1)
    x[1, entry] = bad
    with pytest.raises(ValueError, match=rf"in x\[1\], entry {entry}\)"):
        airfl.aggregate(x, airfl.Analog(), CHANNEL)


@pytest.mark.parametrize("scheme", [*RADIO_SCHEMES, airfl.SignVote(), airfl.Orthogonal()], ids=repr)
@pytest.mark.parametrize("channel", [CHANNEL, airfl.Channel(10, fading="rayleigh")], ids=repr)
def test_no_frame_waits_for_the_garbage_collector(scheme, channel, monkeypatch):
    frames, transmit = [], type(scheme).transmit

    def watched(self, values, link):
        frames.append(weakref.ref(values))
        return transmit(self, values, link)

    monkeypatch.setattr(type(scheme), "transmit", watched)
    gc.disable()
    try:
        airfl.aggregate(torch.ones(3, 1000), scheme, channel, seed=0)
        assert frames
        assert all(frame() is None for frame in frames)
    finally:
        gc.enable()


@pytest.mark.parametrize("scaling", [airfl.Whiten(), airfl.RMS()], ids=repr)
def test_a_frame_is_let_go_before_the_next_is_made(scaling, monkeypatch):
    made, still_held = [], []

    def watched(*form):
        still_held.append(sum(frame() is not None for frame in made))
        frame = torch.empty(form[0])
        made.append(weakref.ref(frame))
        return frame

    monkeypatch.setattr("airfl.scaling.ranges.empty", watched)
    monkeypatch.setattr("airfl.scaling.rotation.empty", watched)
    airfl.aggregate(normal(3, 400_000), airfl.Analog(), CHANNEL, scaling=scaling, seed=0)
    assert len(still_held) >= 3
    assert not any(still_held)


ROWS_OF_ONE_MATRIX = {
    "all": list,
    "the later ones": lambda matrix: list(matrix[2:]),
    "reversed": lambda matrix: list(matrix)[::-1],
    "every other": lambda matrix: list(matrix[::2]),
    "one repeated": lambda matrix: [matrix[0]] * 3,
    "cut short": lambda matrix: list(matrix[:, :50]),
    "transposed": lambda matrix: list(matrix.view(6, 10, -1).mT),
    "of two alike": lambda matrix: [matrix[0], (-matrix)[1]],
}


@pytest.mark.parametrize("scaling", [airfl.Whiten(), airfl.RMS(), airfl.FixedRange()])
@pytest.mark.parametrize("name", ROWS_OF_ONE_MATRIX)
def test_a_list_of_views_is_summed_as_their_copies_are(name, scaling):
    matrix = torch.randn(6, 1000, generator=generator())
    views = ROWS_OF_ONE_MATRIX[name](matrix)
    copies = [view.clone() for view in views]
    found, due = (
        airfl.aggregate(rows, airfl.Analog(), airfl.Channel(10), scaling=scaling, seed=0).value
        for rows in (views, copies)
    )
    assert torch.equal(found, due)
    assert all(map(torch.equal, views, copies))
