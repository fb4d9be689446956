"""What can be wrapped: with `Ideal`, each strategy must equal its unwrapped self."""

import pickle

import federation
import numpy as np
import pytest
from federation import CLIENTS, arrays_of, first_model, legacy_train, train
from flwr.clientapp.mod import adaptiveclipping_mod, fixedclipping_mod
from flwr.common import ndarrays_to_parameters
from flwr.server import strategy as legacy
from flwr.serverapp import strategy as modern

import airfl
from airfl.flower import LegacyOverTheAir, OverTheAir

CHANNEL = airfl.Channel(10)
AVERAGING = {
    "FedAvg": {},
    "FedProx": {"proximal_mu": 0.1},
    "FedAvgM": {"server_momentum": 0.9, "server_learning_rate": 0.5},
    "FedAdam": {"tau": 1e-3},
    "FedYogi": {},
    "FedAdagrad": {"tau": 1e-3},
}


def ideal(strategy):
    wrapper = OverTheAir if isinstance(strategy, modern.Strategy) else LegacyOverTheAir
    return wrapper(strategy, airfl.Ideal(), CHANNEL)


def assert_same_model(result, expected):
    assert list(result.arrays) == list(expected.arrays)
    for key, array in arrays_of(expected.arrays).items():
        assert np.abs(array - first_model()[key]).max() > 0.01
        np.testing.assert_allclose(result.arrays[key].numpy(), array, rtol=0, atol=1e-5)


def initial():
    return ndarrays_to_parameters(list(first_model().values()))


@pytest.mark.parametrize("name", AVERAGING)
def test_message_api(name):
    plain, wrapped = (
        train(wrap(getattr(modern, name)(**AVERAGING[name]))) for wrap in (lambda s: s, ideal)
    )
    assert_same_model(wrapped, plain)
    assert wrapped.train_metrics_clientapp[5]["loss"] == pytest.approx(2.0)
    assert wrapped.evaluate_metrics_clientapp[5]["score"] == pytest.approx(0.5)


@pytest.mark.parametrize("name", [*AVERAGING, "FaultTolerantFedAvg"])
def test_legacy_api(name):
    def make():
        return getattr(legacy, name)(initial_parameters=initial(), **AVERAGING.get(name, {}))

    (plain, _), (wrapped, history) = legacy_train(make()), legacy_train(ideal(make()))
    for ours, theirs in zip(wrapped, plain, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-5)
    assert history.metrics_distributed_fit["nmse"] == [(number, 0) for number in range(1, 6)]


@pytest.mark.parametrize(
    ("name", "options", "mods"),
    [
        ("ServerSideFixed", {"clipping_norm": 2.0}, []),
        ("ClientSideFixed", {"clipping_norm": 2.0}, [fixedclipping_mod]),
        ("ServerSideAdaptive", {"initial_clipping_norm": 2.0}, []),
        ("ClientSideAdaptive", {"initial_clipping_norm": 2.0}, [adaptiveclipping_mod]),
    ],
)
def test_inside_differential_privacy(name, options, mods):
    def run(inner):
        np.random.seed(0)  # noqa: NPY002 (Flower's DP noise comes from the global generator)
        outer = getattr(modern, f"DifferentialPrivacy{name}Clipping")
        return train(outer(inner, 0.01, num_sampled_clients=CLIENTS, **options), mods=mods)

    assert_same_model(run(ideal(modern.FedAvg())), run(modern.FedAvg()))


def test_inside_legacy_differential_privacy():
    def run(wrap):
        np.random.seed(0)  # noqa: NPY002
        inner = wrap(legacy.FedAvg(initial_parameters=initial()))
        return legacy_train(
            legacy.DifferentialPrivacyServerSideFixedClipping(inner, 0.01, 2, CLIENTS)
        )

    np.testing.assert_allclose(run(ideal)[0][0], run(lambda s: s)[0][0], rtol=0, atol=1e-5)


def test_custom_record_and_weight_keys():
    def run(wrap):
        strategy = modern.FedAvg(arrayrecord_key="model", weighted_by_key="size")
        return train(wrap(strategy), arrays_key="model", weight_key="size")

    assert_same_model(run(ideal), run(lambda s: s))


class Counting(modern.FedAvg):
    """A user's subclass with its own state and its own `start`."""

    def start(self, *args, **kwargs):
        self.seen = []
        return super().start(*args, **kwargs)

    def aggregate_train(self, server_round, replies):
        self.seen.append(len(replies))
        return super().aggregate_train(server_round, replies)


def test_a_users_subclass_keeps_its_hooks_and_still_goes_over_the_air():
    assert_same_model(train(ideal(Counting())), train(Counting()))
    strategy = OverTheAir(Counting(), airfl.Analog(), CHANNEL)
    assert train(strategy, rounds=2).train_metrics_clientapp[2]["nmse"] > 0
    assert strategy.seen == [CLIENTS, CLIENTS]
    assert pickle.loads(pickle.dumps(strategy)).seen == [CLIENTS, CLIENTS]


class MyMedian(modern.FedMedian):
    pass


@pytest.mark.parametrize(
    "make",
    [
        modern.FedMedian,
        modern.FedTrimmedAvg,
        modern.Krum,
        modern.MultiKrum,
        modern.Bulyan,
        MyMedian,
        lambda: modern.QFedAvg(client_learning_rate=0.1),
        lambda: modern.DifferentialPrivacyServerSideFixedClipping(modern.FedAvg(), 1, 1, 2),
        lambda: modern.DifferentialPrivacyServerSideAdaptiveClipping(modern.FedAvg(), 0.1, 20),
        lambda: modern.DifferentialPrivacyClientSideFixedClipping(modern.Krum(), 1, 1, 2),
        legacy.FedMedian,
        legacy.FedTrimmedAvg,
        legacy.Krum,
        legacy.Bulyan,
        legacy.QFedAvg,
        lambda: legacy.DifferentialPrivacyServerSideFixedClipping(legacy.FedAvg(), 1, 1, 2),
    ],
)
def test_a_strategy_that_needs_each_clients_arrays_is_refused(make):
    strategy = make()
    with pytest.raises(TypeError, match="needs each client's arrays"):
        ideal(strategy)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ideal(modern.FedXgbBagging()), "does not send NumPy arrays"),
        (lambda: ideal(ideal(modern.FedAvg())), "already aggregates over the air"),
        (lambda: OverTheAir(legacy.FedAvg(), airfl.Ideal(), CHANNEL), "use LegacyOverTheAir"),
        (lambda: LegacyOverTheAir(modern.FedAvg(), airfl.Ideal(), CHANNEL), "use OverTheAir"),
        (lambda: OverTheAir(modern.FedAvg(), airfl.Digital, CHANNEL), "must be a scheme"),
        (lambda: ideal(modern.FedAvg()).aggregate_train(1, []), "global model is unknown"),
    ],
)
def test_other_mistakes_are_named(attempt, message):
    with pytest.raises((TypeError, RuntimeError), match=message):
        attempt()


def test_a_run_whose_clients_all_diverge_ends_with_its_first_model(monkeypatch):
    def diverge(model, client):
        return {key: array * np.nan for key, array in model.items()}

    monkeypatch.setattr(federation, "local_step", diverge)
    result = train(ideal(modern.FedAvg()), rounds=2)
    assert np.array_equal(result.arrays["w"].numpy(), first_model()["w"])
    assert result.train_metrics_clientapp[2]["left_out"] == CLIENTS


@pytest.mark.parametrize("inside", [False, True])
def test_privacy_noise_survives_a_noisy_radio(inside):
    def final(noise):
        np.random.seed(0)  # noqa: NPY002

        def private(inner):
            return modern.DifferentialPrivacyClientSideFixedClipping(inner, noise, 100, CLIENTS)

        def radio(inner):
            return OverTheAir(inner, airfl.Analog(), CHANNEL)

        strategy = radio(private(modern.FedAvg())) if inside else private(radio(modern.FedAvg()))
        result = train(strategy, rounds=1, mods=[fixedclipping_mod])
        assert result.train_metrics_clientapp[1]["nmse"] > 1e-4
        return result.arrays["w"].numpy()

    deviation = 0.04 * 100 / CLIENTS
    assert (final(0.04) - final(0)).std() == pytest.approx(deviation, rel=4 / np.sqrt(2 * 2000))


def test_privacy_noise_inside_is_never_repaired_or_rounded_away():
    def one(model):
        np.random.seed(0)  # noqa: NPY002
        inner = modern.DifferentialPrivacyClientSideFixedClipping(modern.FedAvg(), 8, 1, CLIENTS)
        replies = [(model | {"w": model["w"] + 1}, {"num-examples": 1})] * CLIENTS
        return federation.one_round(OverTheAir(inner, airfl.Analog(), CHANNEL), model, replies)[0]

    model = {"w": np.zeros(9), "frozen": np.zeros(2000), "bn.running_var": np.ones(2000)}
    arrays = one(model)
    for key in ("frozen", "bn.running_var"):
        assert arrays[key].std() == pytest.approx(2, rel=4 / np.sqrt(2 * 2000))
    with pytest.raises(TypeError, match="round away the privacy noise"):
        one(model | {"count": np.array([3])})
