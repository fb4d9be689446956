"""Replies that hold the very same bytes, as they do where clients hand back a frozen layer."""

import pytest
from federation import first_model, good_replies, one_legacy_round, one_round, record
from flwr.server import strategy as legacy
from flwr.serverapp import strategy as modern

import airfl
from airfl.flower import LegacyOverTheAir, OverTheAir

MODEL, CHANNEL = first_model(), airfl.Channel(20, path_loss_db=[0, 3, 6, 9])


def replies():
    return [
        (arrays | {"w": MODEL["w"]}, metrics | {"partition-id": client})
        for client, (arrays, metrics) in enumerate(good_replies(MODEL))
    ]


def test_each_reply_keeps_its_own_path():
    class Own(modern.FedAvg):
        def aggregate_train(self, server_round, replies):
            return super().aggregate_train(server_round, replies)

    separate = [(record(arrays), metrics) for arrays, metrics in replies()]
    shared = [(record(arrays), metrics) for arrays, metrics in replies()]
    for arrays, _ in shared:
        arrays["w"] = shared[0][0]["w"]
    due, found = (
        one_round(OverTheAir(Own(), airfl.Analog(1), CHANNEL), MODEL, own)[1]
        for own in (separate, shared)
    )
    assert dict(found) == pytest.approx(dict(due))


def test_each_legacy_result_keeps_its_own_path():
    class Interning(LegacyOverTheAir):
        def aggregate_fit(self, server_round, results, failures):
            for _, result in results:
                result.parameters.tensors[0] = results[0][1].parameters.tensors[0]
            return super().aggregate_fit(server_round, results, failures)

    due, found = (
        one_legacy_round(kind(legacy.FedAvg(), airfl.Analog(1), CHANNEL), MODEL, replies())[1]
        for kind in (LegacyOverTheAir, Interning)
    )
    assert found == pytest.approx(due)
