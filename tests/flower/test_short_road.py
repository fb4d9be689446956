"""Flower's averaging strategies get one reply, from ordinary replies or from stacked ones."""

import math

import numpy as np
import pytest
import torch
from federation import arrays_of, first_model, good_replies, one_legacy_round, one_round, record
from flwr.app import ConfigRecord, MetricRecord
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server import strategy as legacy
from flwr.serverapp import strategy as modern

import airfl
from airfl.flower import InProcessGrid, LegacyOverTheAir, OverTheAir, patching
from airfl.flower.stacked import StackedReplies
from airfl.sums.cheating import Attack

MODEL = first_model()
SIX = ("FedAvg", "FedProx", "FedAvgM", "FedAdam", "FedYogi", "FedAdagrad")
OPTIONS = {"FedProx": {"proximal_mu": 0.1}, "FedAvgM": {"server_momentum": 0.5}}


def built(name, is_legacy, own_hook=False, **more):
    """Return one of the six, or a subclass whose hook does nothing but call `super()`."""
    kind = getattr(legacy if is_legacy else modern, name)
    if own_hook:
        hook = "aggregate_fit" if is_legacy else "aggregate_train"
        inherited = getattr(kind, hook)
        kind = type("Own", (kind,), {hook: lambda self, *args: inherited(self, *args)})
    if is_legacy:
        more["initial_parameters"] = ndarrays_to_parameters(list(MODEL.values()))
    return kind(**OPTIONS.get(name, {}), **more)


def two_rounds(strategy, **options):
    is_legacy = isinstance(strategy, legacy.Strategy)
    wrapper, go = (LegacyOverTheAir, one_legacy_round) if is_legacy else (OverTheAir, one_round)
    wrapped, model = wrapper(strategy, airfl.Analog(1), airfl.Channel(10), **options), MODEL
    for number in (1, 2):
        replies = [(a, m | {"loss": float(k)}) for k, (a, m) in enumerate(good_replies(model))]
        model, metrics = go(wrapped, model, replies, number)
    return model, dict(metrics)


@pytest.mark.parametrize("groups", [None, 2])
@pytest.mark.parametrize("is_legacy", [False, True])
@pytest.mark.parametrize("name", SIX)
def test_the_short_road_swaps_nothing_and_equals_the_hook_road(
    name, is_legacy, groups, monkeypatch
):
    expected, due = two_rounds(built(name, is_legacy, own_hook=True), groups=groups)
    monkeypatch.delattr(patching, "flower_functions")
    model, metrics = two_rounds(built(name, is_legacy), groups=groups)
    np.testing.assert_equal(model, expected)
    assert metrics == due
    assert metrics["nmse"] > 1e-3


def test_the_metrics_function_runs_once_a_round_on_the_real_replies():
    seen = []

    def of_contents(contents, key):
        seen.append([content["metrics"][key] for content in contents])
        return MetricRecord({"count": len(contents)})

    def of_pairs(pairs):
        seen.append([examples for examples, _ in pairs])
        return {"count": len(pairs)}

    inner = built("FedAdam", False, train_metrics_aggr_fn=of_contents)
    assert two_rounds(inner)[1]["count"] == 4
    assert two_rounds(built("FedAdam", True, fit_metrics_aggregation_fn=of_pairs))[1]["count"] == 4
    assert seen == [[10, 20, 30, 40]] * 4
    assert inner.train_metrics_aggr_fn is of_contents


def real_model_and_clients(clients=5):
    """Every kind of array that has a route of its own, and one client that has diverged."""
    rng = np.random.default_rng(0)
    model = MODEL | {
        "head": MODEL["w"],
        "frozen": rng.normal(size=30).astype("f4"),
        "bn.running_var": np.ones(8, "f4"),
        "bn.count": np.array(3),
        "half": np.ones(16, "f2"),
        "scalar": np.array(0.5, "f4"),
        "mask": np.array([0, -np.inf], "f4"),
    }
    local = []
    for client in range(clients):
        moved = {
            key: np.asarray(model[key] + 0.05 * rng.normal(size=model[key].shape), model[key].dtype)
            for key in ("w", "b", "bn.running_var", "half", "scalar")
        }
        local.append(model | moved | {"head": moved["w"], "bn.count": np.array(4 + client)})
    local[2]["b"][7] = math.nan
    return model, local


def stacked_round(strategy, model, local, through_messages, **more):
    with_grid = InProcessGrid(ClientApp(), len(local))
    sent = strategy.configure_train(1, record(model), ConfigRecord(), with_grid)
    stacks = {key: torch.tensor(np.stack([arrays[key] for arrays in local])) for key in model}
    ids = range(len(local))[::-1]  # the rows are in another order than the sum's
    reports = [{"num-examples": 3 * k + 1, "partition-id": k, "loss": k / 7} for k in ids]
    replies = StackedReplies(sent, stacks, reports, **more)
    before = {key: stack.clone() for key, stack in stacks.items()}
    arrays, metrics = strategy.aggregate_train(1, list(replies) if through_messages else replies)
    torch.testing.assert_close(stacks, before, atol=0, rtol=0, equal_nan=True)
    return arrays_of(arrays), dict(metrics), replies


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scheme": airfl.Ideal()},
        {"scheme": airfl.Hybrid(), "send": "weights"},
        {"exact": ["b"], "apart": ["half"]},
        {"compression": airfl.LowRank(2), "exact": ["scalar"], "verify": True},
        {"groups": 2},
        {"attack": Attack(np.array([1, 0.1, 1, 1, 1]), np.array([3.0, 1, 1, 1, 1]))},
    ],
)
def test_stacked_replies_give_the_bits_of_ordinary_ones(options):
    model, local = real_model_and_clients()
    options = {"scheme": airfl.Analog(1), "channel": airfl.Channel(15)} | options
    attack = options.pop("attack", None)

    def run(through_messages, attack=attack):
        strategy = OverTheAir(modern.FedAvg(), **options)
        return stacked_round(strategy, model, local, through_messages, attack=attack)

    (expected, due, _), (arrays, metrics, _) = run(True), run(False)
    for key, array in arrays.items():
        np.testing.assert_array_equal(array, expected[key], strict=True)
    assert metrics == due
    assert (metrics["clients"], metrics["left_out"]) == (4, 1)
    if attack:
        assert metrics["nmse"] > 3 * run(False, attack=None)[1]["nmse"]


@pytest.mark.parametrize(
    "reports",
    [
        [{"loss": 0.1}, {"loss": 1 / 3}, {"loss": 7}],
        [{"loss": [0.1, 2.0]}, {"loss": [0.7, 3.0]}, {"loss": [0.2, 5.0]}],
        [{"loss": 0.1, "extra": 1.0}, {"loss": 0.7}, {"loss": 0.2}],
    ],
    ids=["numbers", "lists", "uneven"],
)
@pytest.mark.parametrize("function", [None, lambda contents, _: contents[0]["metrics"]])
def test_the_metrics_of_stacked_replies_are_those_of_ordinary_ones(reports, function):
    reports = [own | {"num-examples": 3 * k + 1} for k, own in enumerate(reports)]
    stacks = {key: torch.tensor(np.stack([array + 1] * 3)) for key, array in MODEL.items()}

    def metrics(read):
        inner = modern.FedAvg(train_metrics_aggr_fn=function)
        strategy = OverTheAir(inner, airfl.Ideal(), airfl.Channel(15))
        grid = InProcessGrid(ClientApp(), 3)
        sent = strategy.configure_train(1, record(MODEL), ConfigRecord(), grid)
        replies = StackedReplies(sent, stacks, reports, order=[2, 0, 1])
        return dict(strategy.aggregate_train(1, read(replies))[1])

    assert "loss" in metrics(list)
    assert metrics(lambda replies: replies) == metrics(list)


def test_further_stacks_are_a_second_sum_of_the_clients_that_sent_them():
    local = [arrays for arrays, _ in good_replies(MODEL)]
    further = {"c": torch.randn(3, 4000, generator=torch.Generator().manual_seed(0))}
    further["c"][2, 0] = math.inf
    strategy = OverTheAir(modern.FedAvg(), airfl.Analog(1), airfl.Channel(15))
    _, metrics, replies = stacked_round(
        strategy, MODEL, local, False, further=further, further_rows=[0, 2, 3]
    )
    exact = np.average(further["c"][:2], axis=0, weights=[10, 4])
    error = np.square(replies.further_means["c"] - exact).sum() / np.square(exact).sum()
    assert metrics["nmse_2"] == pytest.approx(error, rel=1e-4)
    assert 1e-3 < error < 0.1
    assert (replies.examples, metrics["left_out"]) == (10 + 7 + 4, 1)
    assert metrics["channel_uses"] == (2050 + 4000) / 2
