"""Sums on a device give what they give on the CPU, but for the draw of the noise."""

import importlib
import inspect
import io
import pickle

import pytest
import torch
from helpers import ROOT, db, nmse, normal

import airfl
from airfl.lab.settings.catalog import PRESETS, SCALINGS, SCHEMES

# An NMSE from 2,000 values has a deviation of 0.14 dB, and more where rare errors make it up.
X = normal(4, 2000)
TOLERANCE_DB = 1.5

PLAIN = airfl.Channel(5)
FADING = {"fading": "rayleigh", "coherence": 50, "power_control": "truncated"}
CHANNELS = {
    "plain": PLAIN,
    "fading": airfl.Channel(5, **FADING, estimation_error=0.01, phase_error_deg=3),
}
FURTHER_CHANNELS = {
    "unbiased": airfl.Channel(5, **FADING, unbiased=True),
    "antennas": airfl.Channel(5, fading="rayleigh", coherence=50, antennas=4, power_control="none"),
    "ofdm": airfl.Channel(5, power_control="truncated", ofdm=airfl.OFDM()),
}
COMPRESSIONS = [
    airfl.RandomK(0.25),
    airfl.RandomK(0.25, error_feedback=True),
    airfl.TopK(0.1),
    airfl.LowRank(2),
    airfl.ErrorFeedback(),
]


def gallery_schemes():
    for path in sorted(ROOT.glob("experiments/methods/*.py")):
        for kind in vars(importlib.import_module(path.stem)).values():
            is_scheme = inspect.isclass(kind) and issubclass(kind, airfl.Scheme)
            if is_scheme and kind.__module__ == path.stem:
                yield kind.__name__, kind()


ALL_SCHEMES = {name: kind() for name, kind in (SCHEMES | PRESETS).items()} | {
    "unbiased digital": airfl.Digital(unbiased=True),
    "mmse digital": airfl.Digital(detector="mmse"),
    "real analog": airfl.Analog(axes="real"),
    "coded modulo": airfl.Modulo(coded=True),
}
GALLERY = dict(gallery_schemes())


def assert_alike(found, due, device, exact=None):
    exact = X.sum(dim=0) if exact is None else exact
    assert (found.value.device, found.value.dtype) == (device, due.value.dtype)
    assert found.channel_uses == due.channel_uses
    found_db, due_db = (db(nmse(result.value.cpu(), exact) + 1e-12) for result in (found, due))
    assert found_db == pytest.approx(due_db, abs=TOLERANCE_DB)


def assert_sums_alike(device, scheme, channel, **options):
    due = airfl.aggregate(X, scheme, channel, seed=0, **options)
    assert_alike(airfl.aggregate(X.to(device), scheme, channel, seed=0, **options), due, device)


def test_the_device_refuses_what_a_gpu_refuses(device):
    x = torch.ones(3, device=device)
    with pytest.raises(RuntimeError, match="device"):
        x + torch.ones(3)
    with pytest.raises(RuntimeError, match="generator"):
        x.normal_(generator=torch.Generator())
    with pytest.raises(TypeError, match="convert"):
        x.numpy()


def test_each_way_to_the_host_is_counted(device, counter):
    x = torch.ones(10, device=device)
    before = counter.bytes_to_host
    x.cpu(), x.tolist(), torch.empty(10).copy_(x), x.sum().item(), x.double() * 2
    assert counter.bytes_to_host - before == 40 + 40 + 40 + 4


@pytest.mark.parametrize("scheme", [airfl.Ideal(), airfl.Analog(), airfl.Digital()], ids=repr)
def test_more_clients_make_a_sums_calls_larger_and_not_more(device, counter, scheme):
    def calls_for(clients):
        x = torch.ones(clients, 2**17 - 16, device=device)
        before = counter.calls
        airfl.aggregate(x, scheme, PLAIN, seed=0)
        return counter.calls - before

    assert 0 < calls_for(64) <= calls_for(32)


@pytest.mark.parametrize("channel", CHANNELS)
@pytest.mark.parametrize("scheme", ALL_SCHEMES)
def test_every_scheme(device, scheme, channel):
    assert_sums_alike(device, ALL_SCHEMES[scheme], CHANNELS[channel])


@pytest.mark.parametrize("scheme", GALLERY)
def test_every_scheme_of_the_gallery(device, scheme):
    blind = airfl.Channel(5, fading="rayleigh", antennas=8, power_control="none")
    assert_sums_alike(device, GALLERY[scheme], blind if scheme == "LinearReceiver" else PLAIN)


@pytest.mark.parametrize("channel", FURTHER_CHANNELS)
@pytest.mark.parametrize("literal", [False, True])
def test_further_channels(device, channel, literal):
    assert_sums_alike(device, airfl.Hybrid(), FURTHER_CHANNELS[channel], literal=literal)


@pytest.mark.parametrize("scaling", SCALINGS)
def test_every_scaling(device, scaling):
    assert_sums_alike(device, airfl.Digital(), PLAIN, scaling=SCALINGS[scaling])


def test_rows_weights_and_a_generator_may_be_on_the_device(device):
    weights = torch.tensor([1.0, 2.0, 3.0, 4.0])
    due = airfl.aggregate(X, airfl.Analog(), PLAIN, weights, seed=0)
    generator = torch.Generator(device).manual_seed(0)
    rows = list(X.to(device))
    found = airfl.aggregate(rows, airfl.Analog(), PLAIN, weights.to(device), seed=generator)
    assert_alike(found, due, device, weights @ X)


def test_functions_and_privacy(device):
    due, found = (
        airfl.compute(x, "norm", airfl.Analog(), PLAIN, seed=0) for x in (X, X.to(device))
    )
    assert_alike(found, due, device, X.norm(dim=0))
    privacy = airfl.Privacy(clip=40, epsilon=8, rounds=1)
    due, found = (
        airfl.Aggregator(airfl.Analog(), PLAIN, privacy=privacy)(x) for x in (X, X.to(device))
    )
    assert_alike(found, due, device)


def test_a_network_sums_interferes_and_broadcasts(device):
    def results(x):
        network = airfl.Network(airfl.Analog(), PLAIN)
        alone = network.sum(x, range(4))
        crossed, _ = network.sums([(x, range(4), "north"), (x.flip(1), range(4, 8), "south")])
        (heard,) = network.broadcast(x.sum(dim=0), "server", [0])
        return alone, crossed, heard

    for found, due in zip(results(X.to(device)), results(X), strict=True):
        assert_alike(found, due, device)


def test_impulsive_noise(device):
    assert_sums_alike(device, airfl.Analog(), airfl.Channel(5, noise=airfl.Bursts(0.2, 10)))


@pytest.mark.parametrize("compression", COMPRESSIONS, ids=repr)
def test_every_compression_goes_on_from_a_state_of_another_device(device, compression):
    def aggregator():
        return airfl.Aggregator(airfl.Analog(), CHANNELS["fading"], compression)

    def send(air, place):
        return air(X.to(place), shapes=[(40, 50)])

    def resumed(air):
        torch.save(air.state_dict(), file := io.BytesIO())
        file.seek(0)
        new = aggregator()
        new.load_state_dict(torch.load(file))
        return new

    cpu = torch.device("cpu")
    on_cpu, on_device = aggregator(), aggregator()
    assert_alike(send(on_device, device), send(on_cpu, cpu), device)
    moved = [
        send(resumed(on_cpu), device),
        send(resumed(on_device), device),
        send(pickle.loads(pickle.dumps(on_cpu)), device),
    ]
    moved_back = send(resumed(on_device), cpu)
    due = send(on_cpu, cpu)
    for found in moved:
        assert_alike(found, due, device)
    assert_alike(moved_back, due, cpu)
    assert torch.equal(send(on_device, device).value, moved[1].value)
