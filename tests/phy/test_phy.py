import math

import numpy as np
import pytest
import torch
from helpers import generator, uniform
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from airfl import phy, theory
from airfl.phy import fast
from airfl.phy.detection import SliceReceiver

slicings = st.lists(st.integers(1, 5), min_size=1, max_size=6)


def test_quantizer_counts_from_the_low_end_and_clamps():
    x = torch.tensor([1.0, 2.0, 2.49, 2.5, 3.99, 4.0, 9.0])
    assert phy.quantize(x, 2, low=2, high=4).tolist() == [0, 0, 0, 1, 3, 3, 3]
    assert phy.dequantize(torch.arange(4), 2, 2, 4).tolist() == [2.25, 2.75, 3.25, 3.75]


def test_a_tiny_negative_value_stays_below_the_middle():
    assert phy.quantize(torch.tensor([-1e-20, 0.0]), 6).tolist() == [31, 32]


def test_stochastic_rounding_is_unbiased():
    x = torch.full((200_000,), 0.1)
    levels = phy.dequantize(phy.quantize(x, 2, generator=generator()), 2)
    assert levels.unique().tolist() == [-0.25, 0.25]
    assert levels.mean() == pytest.approx(0.1, abs=4 * 0.25 / math.sqrt(len(x)))


def test_slices_run_from_least_to_most_significant():
    assert phy.slice_bits(torch.tensor([0b110]), (1, 2)).tolist() == [[0], [3]]


@given(slicings, st.integers(1, 9), st.integers(1, 12))
def test_the_noiseless_chain_returns_the_sum_of_the_indices(slices, values, clients):
    indices = torch.randint(2 ** sum(slices), (clients, values), generator=generator())
    symbols = phy.modulate(phy.slice_bits(indices, slices), slices, dtype=torch.float64)
    assert symbols.shape == (clients, len(slices), math.ceil(values / 2))
    received = phy.superpose(symbols, math.inf, generator())
    sums = phy.detect(received, slices, clients, math.inf, values=values)
    assert phy.assemble(sums, slices).tolist() == indices.sum(dim=0).tolist()


@pytest.mark.parametrize("width", [1, 2, 3, 6])
def test_each_constellation_has_unit_mean_power(width):
    pairs = torch.cartesian_prod(*[torch.arange(2**width)] * 2).view(1, -1)
    assert phy.modulate(pairs, (width,)).abs().square().mean() == pytest.approx(1, rel=1e-5)


def test_noise_is_added_once_with_half_on_each_branch():
    count = 400_000
    noise = phy.superpose(torch.zeros(7, count, dtype=torch.complex64), 10, generator())
    for branch in (noise.real, noise.imag):
        assert branch.var() == pytest.approx(0.05, rel=4 * math.sqrt(2 / count))


@pytest.mark.parametrize("detector", ["ml", "map", "map-exact", "mmse"])
@pytest.mark.parametrize(("width", "clients", "snr_db"), [(1, 6, 4), (2, 3, -3), (3, 20, 12)])
def test_detectors_agree_with_a_full_posterior(detector, width, clients, snr_db):
    receiver = SliceReceiver(width, clients, snr_db, detector, "uniform")
    samples = np.random.default_rng(0).uniform(-1, receiver.top + 1, 500)
    points = np.arange(receiver.top + 1)
    prior = {"ml": np.ones(len(points)), "map": theory.normal_prior(width, clients)}.get(
        detector, theory.exact_prior(width, clients)
    )
    scores = np.log(prior) - (samples[:, None] - points) ** 2 / (2 * receiver.sigma**2)
    expected = special.softmax(scores, axis=1) @ points if detector == "mmse" else scores.argmax(1)
    assert receiver.decide(torch.from_numpy(samples)).numpy() == pytest.approx(expected, abs=1e-4)


@given(
    st.integers(1, 3), st.integers(1, 40), st.floats(5, 25), st.sampled_from(["map", "map-exact"])
)
def test_noise_within_the_margin_changes_no_decision(width, clients, snr_db, detector):
    receiver = SliceReceiver(width, clients, snr_db, detector, "uniform")
    sums, margin = torch.arange(receiver.top + 1.0).double(), receiver.margin()
    if margin > 0:
        for side in (-1, 1):
            assert torch.equal(receiver.decide(sums + side * margin * 0.999), sums)


@pytest.mark.parametrize(
    ("slices", "clients"),
    [((1,) * 8, 255), ((1,) * 8, 256), ((8,), 1), ((7, 8), 128), ((7, 8), 129), ((31, 1), 3)],
)
def test_lanes_do_not_overflow_when_every_client_sends_the_largest_index(slices, clients):
    indices = torch.full(
        (clients, 11), 2 ** sum(slices) - 1, dtype=fast.lane_dtype(slices, clients)
    )
    for slot, width in enumerate(slices):
        sums = fast.Sliced(indices, slices, torch.float64).sum(slot)
        assert sums.tolist() == [clients * (2**width - 1)] * 11


@pytest.mark.parametrize("detector", ["ml", "map", "map-exact", "mmse"])
def test_every_step_stays_on_its_inputs_device(detector):
    # The meta device has no data, and refuses any operation that mixes in a CPU tensor.
    slices = (2, 1)
    symbols = phy.modulate(
        phy.slice_bits(phy.quantize(uniform(3, 5).to("meta"), 3), slices), slices
    )
    sums = phy.detect(phy.superpose(symbols, 5, None), slices, 3, 5, detector, values=5)
    estimate = phy.dequantize(phy.assemble(sums, slices), 3, clients=3)
    assert (estimate.device.type, estimate.shape) == ("meta", (5,))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: phy.quantize(torch.ones(2), 0), r"bits must be from 1 to 32 \(got 0\)"),
        (lambda: phy.quantize(torch.ones(2), 4, 1, 1), "high must be above low"),
        (lambda: phy.quantize(torch.ones(2), 9, dtype=torch.uint8), "must hold 9 bits"),
        (lambda: phy.slice_bits(torch.ones(2), (1,)), "indices must be integers"),
        (lambda: phy.assemble(torch.ones(3, 4), (1, 1)), "one row a slice"),
        (lambda: phy.modulate(torch.ones(2, 4), (1, 1), [1]), r"size 2 \(got 1\)"),
        (lambda: phy.superpose(torch.ones(2, 4), 0, generator()), "must be complex"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("span", [None, 2, 400, 1024, 5000, 10**6])
@pytest.mark.parametrize("values", [1, 1024, 70_001])
def test_energies_keep_single_precision_over_any_span(values, span):
    x = uniform(2, values) + 3
    parts = x.double().square().split(span or values, dim=1)
    expected = torch.stack([part.sum(dim=1) for part in parts], dim=1)
    measured = torch.from_numpy(fast.energies(x, span))
    torch.testing.assert_close(measured, expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize("bits", range(1, 9))
def test_bytes_hold_the_same_indices_as_wide_integers(bits):
    x = torch.cat([2 * uniform(1, 5000)[0], torch.tensor([-1e30, -1e-30, 0, 1e30])])
    assert torch.equal(phy.quantize(x, bits, dtype=torch.uint8).long(), phy.quantize(x, bits))
