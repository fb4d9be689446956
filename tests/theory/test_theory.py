import itertools
import math

import numpy as np
import pytest
from helpers import db
from reference import ANALOG_NMSE, DIGITAL_NMSE
from scipy import integrate, special, stats

import airfl
from airfl import theory
from airfl.theory.detection import detection_error, noise_std
from airfl.theory.prior import log_prior
from airfl.theory.quantizer import quantizer_error


def integer_counts(width, clients):
    counts = np.array([1], dtype=object)
    for _ in range(clients):
        counts = np.convolve(counts, np.ones(2**width, dtype=object))
    return counts


def dense_lemma_2(width, clients, snr_db, detector):
    """Lemma 2 as printed, over all pairs of lattice points."""
    prior = np.ones(1)
    for _ in range(clients):
        prior = np.convolve(prior, np.full(2**width, 2.0**-width))
    points, sigma = np.arange(len(prior)), noise_std(width, snr_db)
    edges = np.r_[-np.inf, theory.boundaries(width, clients, snr_db, detector), np.inf]
    chances = np.diff(special.ndtr((edges - points[:, None]) / sigma), axis=1)
    return prior @ (chances * (points - points[:, None]) ** 2).sum(axis=1)


@pytest.mark.parametrize(("slices", "snr_db", "detector", "expected"), DIGITAL_NMSE)
def test_digital_error_has_the_reference_value(slices, snr_db, detector, expected):
    scheme = airfl.Digital(slices, detector=detector)
    assert theory.nmse(scheme, 10, snr_db) == pytest.approx(expected, rel=2e-6)


def test_analog_error_has_the_reference_value():
    for snr_db, expected in ANALOG_NMSE.items():
        assert theory.nmse(airfl.Analog(6), 10, snr_db) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("width", "clients"), [(1, 1), (3, 1), (2, 2), (2, 7), (5, 30), (2, 700)])
def test_prior_matches_exact_integers_even_where_it_underflows(width, clients):
    expected = [math.log(n) - clients * width * math.log(2) for n in integer_counts(width, clients)]
    assert log_prior(width, clients) == pytest.approx(expected, abs=1e-6)


def test_prior_of_many_clients_is_binomial():
    expected = stats.binom.logpmf(np.arange(5001), 5000, 0.5)
    assert log_prior(1, 5000) == pytest.approx(expected, abs=1e-6)
    assert theory.normal_prior(1, 5000) == pytest.approx(np.exp(expected), abs=1e-6)


def test_map_boundaries_are_those_of_proposition_1():
    stretch = 1 + 1 / (10**0.4 * 6)
    expected = [3 + (j + 0.5 - 3) * stretch for j in range(6)]
    assert theory.boundaries(1, 6, 4) == pytest.approx(expected)


@pytest.mark.parametrize("detector", ["ml", "map", "map-exact"])
@pytest.mark.parametrize(("width", "clients"), [(1, 1), (1, 1000), (4, 30), (11, 1), (10, 4)])
def test_detection_error_matches_the_dense_sum(width, clients, detector):
    # The last two are wide enough to be computed through a narrower slice.
    for snr_db in (-30, 10, 6 * width + 2):
        expected = dense_lemma_2(width, clients, snr_db, detector)
        assert detection_error(width, clients, snr_db, detector) == pytest.approx(
            expected, rel=4e-3
        )


@pytest.mark.parametrize("detector", ["ml", "map", "map-exact", "mmse"])
def test_a_wide_slice_of_thousands_of_clients_errs_like_a_linear_estimate(detector):
    clients, snr_db = 5000, -20
    plain = 1 / (clients * 10 ** (snr_db / 10))
    expected = plain if detector == "ml" else plain / (1 + plain)
    scheme = airfl.Digital((24,), detector=detector)
    assert theory.nmse(scheme, clients, snr_db) == pytest.approx(expected, rel=1e-3)


def test_the_posterior_mean_is_never_worse_than_a_hard_decision():
    for width, clients, snr_db in itertools.product((1, 3, 12), (1, 10), range(-20, 90, 7)):
        hard = min(detection_error(width, clients, snr_db, name) for name in ("ml", "map-exact"))
        assert detection_error(width, clients, snr_db, "mmse") <= hard * 1.003


def test_the_asymptote_meets_the_exact_error():
    floor = 4.0**-12
    exact = theory.nmse(airfl.Digital((2,) * 6, detector="map-exact"), 10, 20) - floor
    assert theory.asymptotic_nmse((2,) * 6, 10, 20) - floor == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize(
    ("bits", "method", "expected"),
    [
        (6, "exact", (8.98, 18.34)),
        (12, "exact", (15.87, 54.47)),
        (18, "exact", (22.11, 90.59)),
        (6, "bound", (10.61, 18.34)),
        (12, "bound", (17.47, 54.47)),
        (18, "bound", (23.71, 90.59)),
    ],
)
def test_regime(bits, method, expected):
    assert theory.digital_regime(bits, 6, 10, method) == pytest.approx(expected, abs=0.006)


@pytest.mark.parametrize("method", ["exact", "bound"])
@pytest.mark.parametrize(("bits", "slots", "clients"), [(6, 6, 1000), (6, 1, 10), (1, 1, 1)])
def test_winning_by_shrinkage_alone_is_no_regime(bits, slots, clients, method):
    assert theory.digital_regime(bits, slots, clients, method) is None


def test_corollary_1():
    assert theory.max_clients(10, 5) == 2344
    assert theory.digital_regime(10, 5, 2344, "bound") is not None
    assert theory.digital_regime(10, 5, 2400, "bound") is None


def test_r_lambert_inverts_its_function_on_three_ordered_branches():
    roots = [theory.r_lambert(-0.2, 0.01, branch) for branch in (-2, -1, 0)]
    assert roots[0] < roots[1] < roots[2]
    assert [x * math.exp(x) + 0.01 * x for x in roots] == pytest.approx([-0.2] * 3)
    assert math.isnan(theory.r_lambert(1.0, 0.01, -1))


def test_algorithm_1():
    assert [theory.best_bits(6, 10, snr_db) for snr_db in (15, 18)] == [9, 10]
    assert [theory.best_slices(10, 6, 10, snr_db) for snr_db in (10, 16, 18, 20, 90)] == [
        (5, 1, 1, 1, 1, 1),
        (4, 2, 1, 1, 1, 1),
        (3, 2, 2, 1, 1, 1),
        (2, 2, 2, 2, 1, 1),
        (2, 2, 2, 2, 1, 1),
    ]


@pytest.mark.parametrize("snr_db", [0, 9, 14, 21])
def test_the_joint_search_finds_the_best_of_all_splits(snr_db):
    splits = itertools.product(range(1, 9), repeat=3)
    best = min(theory.nmse(airfl.Digital(slices), 7, snr_db) for slices in splits)
    assert db(theory.nmse(airfl.Adaptive(3), 7, snr_db)) <= db(best) + 0.011


def test_latency():
    assert theory.latency(airfl.Digital(), 181_503, 20, 10) == pytest.approx(0.544512)
    for clients, expected in {2: 0.629594, 10: 3.147968, 20: 6.295936}.items():
        seconds = theory.latency(airfl.Orthogonal(6), 181_503, clients, 10)
        assert seconds == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("bits", "clip"), [(1, 1.6), (4, 2.5), (9, 3.0)])
def test_quantizer_error_on_normal_values_matches_quadrature(bits, clip):
    x, step = np.linspace(-10, 10, 2_000_001), 2 * clip / 2**bits
    levels = (np.clip(np.floor((x + clip) / step), 0, 2**bits - 1) + 0.5) * step - clip
    expected = integrate.trapezoid((x - levels) ** 2 * stats.norm.pdf(x), x)
    assert quantizer_error(bits, clip) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.nmse(airfl.Digital, 10, 0), "scheme must be a scheme"),
        (lambda: theory.nmse(airfl.Digital(), 0, 0), r"clients must be from 1 .*got 0"),
        (lambda: theory.exact_prior(30, 10), "lattice points"),
        (lambda: theory.digital_regime(8, 6, 10, "bound"), "multiple of slots"),
        (lambda: theory.best_slices(4, 6, 10, 0), "slots must be at most bits"),
        (lambda: theory.nmse(airfl.Digital(), 10, -10, gaussian=True), "K·γ of at least 10"),
    ],
)
def test_what_cannot_be_computed_is_refused(call, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        call()
