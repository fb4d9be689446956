"""A sum that works in the clients' own matrix gives the bits of ordinary replies."""

import math

import numpy as np
import pytest
import torch
from federation import arrays_of, record
from flwr.app import ConfigRecord
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg
from helpers import normal

import airfl
from airfl.flower import InProcessGrid, OverTheAir, joined
from airfl.flower.stacked import StackedReplies
from airfl.lab.training.room import room_for

CLIENTS = 5


def random_model(rng, dtype=torch.float32, large=False):
    """Return a `state_dict` of some trainable arrays, among others of each kind."""

    def weight(*shape):
        return torch.tensor(rng.normal(size=shape), dtype=dtype, requires_grad=True)

    model = {f"w{k}": weight(*rng.integers(1, 30, rng.integers(0, 3))) for k in range(3)}
    model["wide"] = weight(140_001 if large else 50)
    model["shared"] = model["w1"]
    model["unused"] = weight(7)
    model["frozen"] = weight(5).detach()
    model["bn.running_var"] = torch.ones(4, dtype=dtype)
    return {str(key): model[key] for key in rng.permutation(list(model))}


def trained(model, rng):
    room = room_for(CLIENTS, model)
    room.joined.matrix.fill_(math.nan)  # which stays in the padding
    steps = {}
    for key, array in model.items():
        step = torch.tensor(0.05 * rng.normal(size=(CLIENTS, *array.shape)))
        step = steps.setdefault(id(array), step)
        room.stacks[key].copy_(array.detach() + step * (key not in ("unused", "frozen")))
    return room


def both_roads(model, room, rng, **options):
    """Check that both give one result. Return the stacked replies, after their sum."""
    start = {key: array.detach().numpy() for key, array in model.items()}
    reports = [{"num-examples": k + 1, "partition-id": k, "loss": k / 7} for k in range(CLIENTS)]
    order = rng.permutation(CLIENTS).tolist()
    options = {"scheme": airfl.Analog(1), "channel": airfl.Channel(15)} | options
    outcomes = []
    for read in (list, lambda replies: replies):
        strategy = OverTheAir(FedAvg(), **options)
        grid = InProcessGrid(ClientApp(), CLIENTS)
        sent = strategy.configure_train(1, record(start), ConfigRecord(), grid)
        replies = StackedReplies(sent, room.stacks, reports, order=order, joined=room.joined)
        arrays, metrics = strategy.aggregate_train(1, read(replies))
        outcomes.append((arrays_of(arrays), dict(metrics)))
    (due, due_metrics), (found, metrics) = outcomes
    for key in model:
        np.testing.assert_array_equal(found[key], due[key], strict=True)
    assert metrics == due_metrics
    return replies


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scheme": airfl.Ideal()},
        {"scheme": airfl.Digital(), "verify": True},
        {"scaling": airfl.RMS(), "exact": ["w0"]},
        {"scaling": airfl.MinMax(), "channel": airfl.Channel(15, fading="rayleigh")},
        {"compression": airfl.TopK(0.1)},
    ],
    ids=str,
)
def test_updates_made_in_place_give_the_bits_of_ordinary_replies(seed, options):
    rng = np.random.default_rng(seed)
    model = random_model(rng, torch.float64 if seed == 1 else torch.float32, large=seed == 2)
    replies = both_roads(model, trained(model, rng), rng, **options)
    assert "wide" not in replies.arrays  # it holds updates now, and must not pass for models


@pytest.mark.parametrize("case", ["diverged", "weights", "apart", "frozen moved"])
def test_the_matrix_is_kept_where_the_sum_needs_other_rows_or_columns(case):
    rng = np.random.default_rng(0)
    model = random_model(rng)
    room = trained(model, rng)
    if case == "diverged":
        room.stacks["wide"][3, 0] = math.inf
    if case == "frozen moved":
        room.stacks["frozen"] += 0.1
    options = {"weights": {"send": "weights"}, "apart": {"apart": ["wide"]}}.get(case, {})
    before = room.joined.matrix.clone()
    both_roads(model, room, rng, **options)
    torch.testing.assert_close(room.joined.matrix, before, atol=0, rtol=0, equal_nan=True)


@pytest.mark.parametrize("piece_entries", [1, 15, 40, 2**18])
@pytest.mark.parametrize("gap", [0, 1, 4, 30])
def test_an_array_closes_the_gap_of_one_that_is_not_sent(monkeypatch, piece_entries, gap):
    monkeypatch.setattr(joined, "_PIECE_ENTRIES", piece_entries)
    models, start = normal(CLIENTS, gap + 20), normal(1, 20, seed=1)[0]
    columns = {"unsent": slice(0, gap), "sent": slice(gap, gap + 20)}
    updates = joined.JoinedArrays(models.clone(), columns).into_updates({"sent": start})
    assert torch.equal(updates.rows[:, : updates.size], models[:, gap:] - start)


def test_weights_of_two_dtypes_get_a_stack_each():
    model = {"a": torch.ones(3, requires_grad=True), "b": torch.ones(2).half().requires_grad_()}
    room = room_for(CLIENTS, model).first(2)
    assert room.joined is None
    assert [(stack.shape, stack.dtype) for stack in room.stacks.values()] == [
        ((2, 3), torch.float32),
        ((2, 2), torch.float16),
    ]
