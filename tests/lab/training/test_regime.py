"""Few steps a round, clients of one's own, and data that say who holds them."""

import math

import numpy as np
import pytest
import torch
from helpers import db, generator, nmse, normal
from torch import nn

import airfl
from airfl import lab
from airfl.lab.training import together
from airfl.lab.training.trial import try_joint_pass

pytestmark = pytest.mark.usefixtures("no_figures")

X = torch.randn(240, 5, generator=generator())
Y = (X[:, 0] + X[:, 1] > 0).long()
SMALL = {
    "dataset": (X, Y, X, Y),
    "schemes": "ideal",
    "standardize": False,
    "clients": 12,
    "rounds": 3,
}


def net(*middle):
    return lambda: nn.Sequential(
        nn.Linear(5, 8), *[own() for own in middle], nn.Tanh(), nn.Linear(8, 2)
    )


class Doubling(nn.Module):
    """A layer of the user's own, with attributes that stay as they are."""

    def __init__(self):
        super().__init__()
        self.factor = torch.tensor(2.0)
        self.function = lambda x: x

    def forward(self, x):
        return self.factor * self.function(x)


def weights(folder, **settings):
    results = lab.compare(**SMALL | settings, out=folder, save_models=True)
    return torch.load(next(iter(results.models.values())))


@pytest.mark.parametrize("clients", [3, 12])
def test_one_full_batch_step_a_round_is_central_gradient_descent(tmp_path, clients):
    settings = {
        "model": net(),
        "batch_size": "full",
        "local_steps": 1,
        "imbalance": 1,
        "clients": clients,
    }
    model = net()()
    model.load_state_dict(
        lab.Task(lab.Config(**SMALL | settings), 0).initial_arrays.to_torch_state_dict()
    )
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    for _ in range(3):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(X), Y).backward()
        optimizer.step()
    torch.testing.assert_close(weights(tmp_path, **settings), dict(model.state_dict()))


@pytest.mark.parametrize(
    ("middle", "can_join"),
    [
        ((), True),
        ((Doubling,), True),
        ((nn.Dropout,), False),
        ((lambda: nn.BatchNorm1d(8),), False),
    ],
)
def test_training_together_equals_one_by_one(tmp_path, monkeypatch, middle, can_join):
    settings = {"model": net(*middle), "local_steps": 1, "batch_size": 8, "imbalance": 0.7}
    settings |= {"weight_decay": 0.1, "momentum": 0.5, "strategy": "fedprox"}
    settings |= {"clients": 20, "participation": 0.8}
    joined, step = [], together.Together.step

    def noted_step(*arguments):
        assert step(*arguments)
        joined.extend(arguments[-1])
        return True

    monkeypatch.setattr(together.Together, "step", noted_step)
    at_once = weights(tmp_path / "a", **settings)
    if can_join:  # all but those with less than a whole batch
        assert 3 * 8 <= len(joined) < 3 * 16
    else:
        assert not joined
    monkeypatch.setattr(together, "FEWEST_CLIENTS", math.inf)
    torch.testing.assert_close(at_once, weights(tmp_path / "b", **settings))


class WarmingUp(nn.Module):
    def __init__(self, calls):
        super().__init__()
        self.calls = calls

    def forward(self, x):
        self.calls += 1
        return x * min(1, int(self.calls) / 50)


class Skipping(nn.Module):
    def __init__(self):
        super().__init__()
        self.rng = np.random.default_rng(0)

    def forward(self, x):
        return x * float(self.rng.random() > 0.2)


class ScaledByItsFirstBatch(nn.Module):
    scale = None

    def forward(self, x):
        if self.scale is None and self.training:
            self.scale = x.detach().std(0)
        return x if self.scale is None else x / self.scale


class GrowingLoss:
    calls = 0

    def __call__(self, outputs, labels):
        self.calls = getattr(self, "calls", 0) + 1
        return nn.functional.cross_entropy(outputs, labels) * min(1, self.calls / 50)


class GrowingLossInSlots:
    __slots__ = ("calls",)
    __call__ = GrowingLoss.__call__


def sampling_loss(outputs, labels):
    kept = torch.randperm(len(labels))[:4] if len(labels) > 4 else slice(None)
    return nn.functional.cross_entropy(outputs[kept], labels[kept])


def masking_loss(outputs, labels):
    kept = labels == labels[0] if len(labels) > 4 else slice(None)
    return nn.functional.cross_entropy(outputs[kept], labels[kept])


IN_TURN = {
    "a draw on larger batches": {"loss": sampling_loss},
    "a mask on larger batches": {"loss": masking_loss},
    "a count": {"model": net(lambda: WarmingUp(0))},
    "a count in a tensor": {"model": net(lambda: WarmingUp(torch.zeros(())))},
    "its own generator": {"model": net(Skipping)},
    "a new attribute": {"model": net(ScaledByItsFirstBatch)},
    "a loss with a new attribute": {"loss": GrowingLoss()},
    "a loss with a new slot": {"loss": GrowingLossInSlots()},
}


@pytest.mark.parametrize("name", IN_TURN)
def test_what_cannot_share_a_pass_trains_as_if_none_had_been_tried(tmp_path, monkeypatch, name):
    settings = IN_TURN[name] | {"local_steps": 1, "batch_size": 8}
    tried = weights(tmp_path / "a", **settings)
    monkeypatch.setattr(together, "FEWEST_CLIENTS", math.inf)
    torch.testing.assert_close(tried, weights(tmp_path / "b", **settings), atol=0, rtol=0)


def test_a_layer_from_an_installed_package_may_have_a_state_too(monkeypatch):
    monkeypatch.setattr(WarmingUp, "__module__", "pandas")
    layer = WarmingUp(60)  # by now its output no longer shows the count
    model = net(lambda: layer)()
    assert try_joint_pass(model, nn.CrossEntropyLoss(), X[:2], Y[:2], {"layer": layer}) is None
    assert layer.calls == 60


def test_an_error_of_the_users_own_in_a_joint_pass_reaches_the_user():
    def fragile(outputs, labels):
        if len(labels) == 8:
            raise RuntimeError("eight is too many")
        return nn.functional.cross_entropy(outputs, labels)

    with pytest.raises(RuntimeError, match="eight is too many"):
        lab.compare(**SMALL, loss=fragile, local_steps=1, batch_size=8)


class Noting(nn.Module):
    def __init__(self, sizes):
        super().__init__()
        self.sizes = sizes

    def forward(self, x):
        self.sizes.append(len(x))
        return x


def test_a_layer_keeps_the_list_that_it_shares_with_its_user():
    sizes = []
    lab.compare(**SMALL, model=net(lambda: Noting(sizes)), local_steps=1, batch_size=7, seeds=1)
    assert sizes.count(7) == SMALL["clients"] * SMALL["rounds"]


@pytest.mark.parametrize("strategy", ["fedavg", "fedadam"])
@pytest.mark.parametrize("training", [{}, {"local_steps": 1}], ids=["in turn", "together"])
def test_a_round_on_the_device_gives_the_rows_of_ordinary_replies(monkeypatch, strategy, training):
    def scores():
        settings = {"schemes": "digital", "snr": 10, "seeds": 1, "batch_size": 8, "model": net()}
        rows = lab.compare(**SMALL | settings | training, strategy=strategy).rows
        return [(row["loss"], row["nmse"]) for row in rows]

    on_the_device = scores()
    monkeypatch.setattr("airfl.lab.training.rounds._stays_on_device", lambda *args: False)
    assert scores() == on_the_device


def test_a_client_has_its_steps_its_state_and_its_metrics():
    class Counting(lab.Client):
        def train(self, turn):
            batches = [x for x, _ in turn.batches()]
            turn.state["turns"] = turn.state.get("turns", 0) + 1
            turn.log(
                steps=len(batches),
                distinct=len(torch.cat(batches[:4]).unique(dim=0)),
                turns=turn.state["turns"],
            )
            super().train(turn)

    rows = lab.compare(**SMALL, client=Counting(), local_steps=7, batch_size=5, seeds=2).rows
    found = [row[name] for row in rows for name in ("steps", "distinct", "turns")]
    assert found == pytest.approx([7, 20, 1, 7, 20, 2, 7, 20, 3] * 2)


def test_a_policy_reads_what_clients_log():
    class Logging(lab.Client):
        def train(self, turn):
            turn.log(score=turn.client)
            super().train(turn)

    class Best(airfl.Policy):
        def decide(self, view):
            return airfl.Decision(np.array([[own["score"] > 8] for own in view.reports]) * 1.0, 1.0)

    results = lab.compare(
        **SMALL | {"schemes": "analog"}, snr=10, client=Logging, channel={"power_control": Best()}
    )
    assert results.to_frame("clients")["share_of_rounds"].tolist() == [0] * 9 + [1] * 3


def test_evaluating_less_often_changes_no_score():
    every, some = (lab.compare(**SMALL | {"rounds": 5}, evaluate_every=n).rows for n in (1, 2))
    assert [row["round"] for row in some if not math.isnan(row["loss"])] == [2, 4, 5]
    assert [some[i]["loss"] for i in (1, 3, 4)] == [every[i]["loss"] for i in (1, 3, 4)]


def test_rms_gives_analog_its_closed_form_error_at_unit_power():
    x = normal(5, 100_000) ** 3 * torch.tensor([[1], [0.5], [0.2], [1], [0.1]])
    result = airfl.aggregate(x, airfl.Analog(1), airfl.Channel(0), scaling=airfl.RMS(), seed=0)
    expected = float(x.square().sum(dim=1).max() / x.sum(dim=0).square().sum())
    assert db(nmse(result.value, x.sum(dim=0))) == pytest.approx(db(expected), abs=0.1)
    assert (result.power.max(), result.side_bits) == (pytest.approx(1, rel=1e-4), 5 * 32)


@pytest.mark.parametrize(
    ("settings", "sizes"),
    [
        ({"client_sizes": [100, 30, 10]}, [100, 30, 10]),
        ({"client_sizes": "0.5,0.25,0.25", "partition": "shards"}, [120, 60, 60]),
        ({"partition": lambda x, y, clients, rng: np.arange(240) // 100}, [100, 100, 40]),
    ],
)
def test_clients_hold_what_they_are_given(settings, sizes):
    task = lab.Task(lab.Config(**SMALL | {"clients": 3} | settings), 0)
    assert [
        task.train(task.initial_arrays, k, 1)["metrics"]["num-examples"] for k in range(3)
    ] == sizes


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"local_steps": 2, "local_epochs": 2}, "not both"),
        ({"batch_size": "ful"}, "Did you mean 'full'"),
        ({"client_sizes": [30] * 12}, "add up to 360"),
        ({"client_sizes": [3] * 12, "partition": "dirichlet"}, "give one"),
        ({"partition": lambda x, y, clients, rng: [[0], [1]]}, "examples to 12 clients"),
        ({"client": dict}, "subclass of airfl"),
        ({"steps": 1}, r"nearest choices are: local_steps, \w+, \w+$"),
    ],
)
def test_a_mistake_is_named(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lab.compare(**SMALL | settings)


@pytest.mark.parametrize("features", [1, 5, 30])
def test_regression_trains_in_natural_units_and_is_scored_in_them(features):
    def row(scale):
        x = normal(1000, features)
        data = {"dataset": (x, scale * (8 + x.sum(dim=1))), "loss": "mse", "metrics": "r2,rmse"}
        return lab.compare(**data, schemes="ideal").rows[-1]

    small, large = row(1), row(1000)
    assert large["test_r2"] == pytest.approx(small["test_r2"], abs=1e-4)
    assert large["test_rmse"] == pytest.approx(1000 * small["test_rmse"], rel=1e-3)
    assert large["test_r2"] > 0.8


def test_a_frozen_backbones_statistics_stay_at_home():
    def model():
        backbone = nn.Sequential(nn.Linear(5, 64), nn.BatchNorm1d(64)).requires_grad_(False)
        return nn.Sequential(backbone, nn.Linear(64, 2))

    (row, *_) = lab.compare(**SMALL | {"schemes": "analog"}, snr=10, model=model).rows
    assert row["side_bits"] == 12 * (32 + 32 + 2 * 9)  # a scale, a weight, and flags


def test_grey_scenes_reach_a_model_that_takes_colour(tmp_path):
    from PIL import Image

    for place in range(20):
        (tmp_path / "ab"[place % 2]).mkdir(exist_ok=True)
        Image.new("RGB", (4, 4), (9 * place,) * 3).save(tmp_path / "ab"[place % 2] / f"{place}.png")
    config = lab.Config(
        dataset=tmp_path, clients=2, model=lambda: nn.Sequential(nn.Conv2d(3, 2, 4), nn.Flatten())
    )
    assert lab.Task(config, 0).data.x_train.shape[1:] == (3, 4, 4)


class Squeezing(nn.Sequential):
    def forward(self, x):
        return super().forward(x).squeeze(1)


@pytest.mark.parametrize("kind", [nn.Sequential, Squeezing])
@pytest.mark.parametrize(
    "loss_of",
    [
        lambda turn, x, y: nn.functional.mse_loss(turn.model(x).view_as(y), y),
        lambda turn, x, y: nn.functional.mse_loss(turn.model[1](turn.model[0](x)), y),
        lambda turn, x, y: turn.criterion(turn.model.forward(x), y),
    ],
)
def test_a_regression_loss_that_is_written_out_is_the_configured_one(kind, loss_of):
    class WrittenOut(lab.Client):
        def train(self, turn):
            for x, y in turn.batches():
                turn.step(loss_of(turn, x, y))

    settings = {"dataset": (X, 100 * X.sum(dim=1)), "loss": "mse", "metrics": "r2", "clients": 2}
    settings |= {"schemes": "ideal", "model": lambda: kind(nn.Linear(5, 8), nn.Linear(8, 1))}
    built_in, own = (lab.compare(**settings, client=c).rows[-1] for c in ({}, WrittenOut))
    assert own["test_r2"] == built_in["test_r2"] > 0.9


def test_verify_measures_the_models_error_and_changes_nothing_else():
    settings = SMALL | {"schemes": "analog", "snr": 0}
    plain, verified = (lab.compare(**settings, verify=flag).rows for flag in (False, True))
    for row in verified:
        assert row.pop("model_nmse") == pytest.approx(row["nmse"], rel=1e-3)  # as FedAvg is linear
    assert verified == plain


def test_data_that_come_by_client_say_how_many_there_are(tmp_path):
    for site in "abc":
        rows = (f"{x:.3f},{int(y)}\n" for x, y in zip(X[:30, 0], Y, strict=False))
        (tmp_path / f"{site}.csv").write_text("7,8\n" + "".join(rows))
    results = lab.compare(dataset=tmp_path, header=True, schemes="ideal", rounds=1)
    assert (results.rows[0]["clients"], "2 classes" in results.data[0]) == (3, True)
    with pytest.raises(ValueError, match="imbalance has no effect on data that come by client"):
        lab.compare(dataset=tmp_path, imbalance=1)


class OwnStateDict(nn.Linear):
    def state_dict(self):
        return super().state_dict()


class OneClient(lab.Protocol):
    def round(self, net):
        net.model += net.train([0])[0].update


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"local_steps": 1},
        {"schemes": ["analog", "hybrid"], "channel": {"phase_error_deg": 6}},
        {"protocol": OneClient},
    ],
    ids=["in turn", "together", "probed", "protocol"],
)
def test_a_model_whose_state_dict_takes_no_arguments_trains_like_any(settings):
    def losses(kind):
        results = lab.compare(**SMALL | settings, snr=10, seeds=1, model=lambda: kind(5, 2))
        return [row["loss"] for row in results.rows]

    assert losses(OwnStateDict) == losses(nn.Linear)


def test_a_function_for_the_weights_may_change_the_report_that_it_gets():
    def popping(report):
        return report.pop("num-examples")

    due, found = (
        lab.compare(**SMALL, seeds=1, imbalance=0.7, **more).rows[-1]["loss"]
        for more in ({}, {"weights": popping})
    )
    assert found == due
