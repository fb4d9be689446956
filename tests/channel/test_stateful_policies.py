"""A policy's view, its state and its metrics, alone, through Flower and in the lab."""

import io
import warnings
from collections import Counter, OrderedDict, defaultdict, deque

import numpy as np
import pytest
import torch
from federation import first_model, good_replies, one_legacy_round, one_round
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.serverapp.strategy import FedAvg
from helpers import ROOT, normal

import airfl
from airfl import lab
from airfl.flower import LegacyOverTheAir, OverTheAir


class Counting(airfl.Policy):
    """Counts each client's sums, and lets chance and the count set the level."""

    long_term = True

    def decide(self, view):
        for client in view.clients:
            view.state[client] = view.state.get(client, np.zeros(1)) + 1
        counts = np.array([view.state[client][0] for client in view.clients])
        view.log(sums=counts.max(), last_sum=view.sum, round_seen=view.round)
        level = view.rng.uniform(0.1, 0.2) * view.gains.min(axis=0) * counts.mean()
        return airfl.Decision(level / view.gains, level)


CHANNEL = airfl.Channel(
    20,
    fading="rayleigh",
    coherence="round",
    correlation=0.9,
    estimation_error=0.01,
    power_control=Counting(),
)


def test_state_follows_ids_escapes_trials_and_is_saved():
    air, twin = (airfl.Aggregator(airfl.Hybrid(2), CHANNEL, airfl.LowRank(2)) for _ in range(2))
    results = [air(normal(2, 400), clients=list(ids)) for ids in ("ab", "ca")]
    assert air.history.policy == {"a": 4, "b": 2, "c": 2}
    assert results[1].logged == {"sums": 4, "last_sum": 1, "round_seen": 2}
    torch.save(air.state_dict(), file := io.BytesIO())
    twin.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    own, restored = (each(normal(2, 400), clients=["b", "c"]).value for each in (air, twin))
    assert torch.equal(own, restored)
    assert air.spending() == twin.spending()


@pytest.mark.parametrize(
    ("read", "expected", "scalars"),
    [
        (lambda view: view.weights, [0.5, 1], 0),
        (lambda view: view.norms, [2, 6], 1),
        (lambda view: [own["loss"] + own["loss"] for own in view.reports], [2, 6], 1),
        (lambda view: view.symbol_power, [1 / 36, 1], 0),  # which follows from the scale's report
    ],
)
def test_what_a_policy_reads_is_right_and_is_counted(read, expected, scalars):
    class Reading(airfl.Policy):
        def decide(self, view):
            assert list(read(view)) == pytest.approx(expected, rel=1e-5)
            return airfl.Decision(1.0, 1.0)

    air = airfl.Aggregator(airfl.Analog(1), airfl.Channel(10, power_control=Reading()))
    x, reports = torch.tensor([[1.0], [9], [3]]).expand(3, 4), [{"loss": n} for n in (1, 2, 3)]
    assert air(x, [1, 0, 2], reports=reports).side_bits == 2 * 32 * (1 + scalars)


def test_a_policy_sees_the_energy_so_far_and_a_breach_is_named_once():
    class Greedy(airfl.Policy):
        def decide(self, view):
            view.log(spent=view.spent[0])
            return airfl.Decision(3.0, 3.0)

    for long_term, first in ((False, 1), (True, 50)):
        Greedy.long_term = long_term
        air = airfl.Aggregator(airfl.SignVote(), airfl.Channel(10, power_control=Greedy()))
        results, warned = [], []
        for number in range(1, 60):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                results.append(air(normal(2, 10)))
            warned += [number for own in caught if "under Greedy" in str(own.message)]
        assert warned == [first]
        assert [own.over_limit for own in results].index(True) + 1 == first
        assert results[3].logged["spent"] == pytest.approx(sum(r.energy[0] for r in results[:3]))


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((1.0, 1.0), "Odd.decide must return an airfl.Decision"),
        (airfl.Decision(np.ones(2), 1.0), "Odd's power .* shape"),
        (airfl.Decision([[1], [1, 2]], 1.0), "Odd's power must be an array"),
        (airfl.Decision(1e300, 1e-300), "Odd's level is too low for its powers"),
        (airfl.Decision(1.0, np.nan), "Odd's level .*NaN"),
        (airfl.Decision(1.0, 1.0, np.ones((3, 3))), "Odd's combiner"),
        (airfl.Decision(1.0, 1.0, phases=0.0), "Odd's phases have no effect"),
    ],
)
def test_a_wrong_decision_names_the_class_and_changes_nothing(answer, message):
    def decide(self, view):
        view.state["touched"] = True
        return answer

    channel = airfl.Channel(10, power_control=type("Odd", (airfl.Policy,), {"decide": decide})())
    air = airfl.Aggregator(airfl.Analog(), channel)
    with pytest.raises((TypeError, ValueError), match=message):
        air(normal(2, 9))
    assert (air.rounds, air.history.policy) == (0, {})


def test_both_wrappers_keep_the_state_and_report_the_metric():
    model = first_model()
    replies = [
        (own, metrics | {"partition-id": k}) for k, (own, metrics) in enumerate(good_replies(model))
    ]
    found = []
    for wrapper, inner, run in (
        (OverTheAir, FedAvg, one_round),
        (LegacyOverTheAir, LegacyFedAvg, one_legacy_round),
    ):
        strategy = wrapper(inner(), airfl.Analog(1), CHANNEL)
        run(strategy, model, replies[:3], 1)
        arrays, metrics = run(strategy, model, replies[2:], 2)
        assert (metrics["sums"], strategy.aggregator.history.policy) == (
            2,
            {0: 1, 1: 1, 2: 2, 3: 1},
        )
        found.append(arrays["w"])
    np.testing.assert_allclose(*found, atol=1e-6)


def test_a_stateful_run_is_the_same_alone_in_a_study_and_in_workers(tiny, tmp_path, no_figures):
    (tmp_path / "flight.py").write_text(
        "import airfl\n"
        "class Flight(airfl.Propagation):\n"
        "    def draw(self, scene):\n"
        "        scene.state['x'] = scene.state.get('x', 1) + scene.rng.random()\n"
        "        return scene.rng.uniform(0.5, 1, scene.shape) * 2 / scene.state['x']\n"
    )
    policy = f"{ROOT}/experiments/methods/energy_queue.py:EnergyQueue"
    channel = {
        "fading": f"{tmp_path}/flight.py:Flight",
        "coherence": "round",
        "power_control": policy,
    }
    settings = tiny | {"schemes": "analog", "channel": channel, "participation": 0.75, "rounds": 3}
    alone = lab.compare(**settings | {"snr": 10}, out=tmp_path / "out")
    for more in ({}, {"jobs": 2}):
        assert [r for r in lab.compare(**settings, **more).rows if r["snr_db"] == 10] == alone.rows
    assert alone.summary[0].metrics["queue"].mean > 0
    for name in ("rounds.csv", "summary.csv", "report.html"):
        assert "queue" in (tmp_path / "out" / name).read_text()
    (tmp_path / "flight.py").write_text((tmp_path / "flight.py").read_text().replace("* 2", "* 3"))
    assert lab.compare(**settings | {"snr": 10}, out=tmp_path / "out").rows != alone.rows


class Namesakes(airfl.Policy):
    def decide(self, view):
        view.log(nmse=7, epsilon=7, joules=7, nmse_2=7, accuracy=7, outdated=7, by_client=7)
        return airfl.Decision(1.0, 1.0)


class Metered(lab.Client):
    def train(self, turn):
        super().train(turn)
        turn.log(joules=5)


def test_a_logged_name_never_passes_for_one_of_airfls(tiny, no_figures):
    settings = {"schemes": "analog", "snr": 10, "channel": {"power_control": Namesakes()}}
    results = lab.compare(**tiny | settings, client=Metered())
    own = {name: value.mean for name, value in results.summary[0].metrics.items()}
    assert own == pytest.approx(
        dict.fromkeys(["policy_nmse", "policy_epsilon", "policy_joules", "policy_nmse_2"], 7)
        | dict.fromkeys(["train_accuracy", "train_outdated", "train_by_client"], 7)
        | {"train_joules": 5}
    )
    assert not results.summary[0].outdated


def aggregator_doing(act, **options):
    """Return an Aggregator whose policy, `Odd`, calls `act(view)` and then inverts nothing."""

    def decide(self, view):
        act(view)
        return airfl.Decision(1.0, 1.0)

    policy = type("Odd", (airfl.Policy,), {"decide": decide})()
    return airfl.Aggregator(airfl.Hybrid(2), airfl.Channel(10, power_control=policy, **options))


def test_a_state_that_is_assigned_lasts_too():
    def count(view):
        view.state = {"rounds": view.state.get("rounds", 0) + 1}

    air = aggregator_doing(count, fading="rayleigh")  # so that the planner makes trial calls
    for _ in range(3):
        air(normal(2, 40))
    assert air.history.policy == {"rounds": 3}


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda view: view.log(a="text"), "Odd's logged a must be finite floats"),
        (lambda view: view.log(a={0: 1}), "Odd's logged a must be finite floats"),
        (lambda view: view.log(a=[1, np.nan]), "Odd's logged a .*NaN"),
        (lambda view: view.log(a=[]), "Odd's logged a is empty"),
        (lambda view: view.log(a=[[1], [1, 2]]), "Odd's logged a must be an array"),
        (lambda view: view.gains_with(np.ones(3)), "Odd's combiner .* shape"),
        (lambda view: view.assuming([1, np.inf]), "Odd's symbol_power .*infinity"),
        (lambda view: view.assuming(1).with_phases(0), "Odd's phases have no effect"),
        (lambda view: view.reflected, "Odd reads a surface's paths"),
        (lambda view: view.reports[0]["loss"], "Odd reads 'loss'"),
        (lambda view: setattr(view, "state", []), "Odd's state must be a dict"),
    ],
)
def test_a_wrong_use_of_the_view_names_the_class(act, message):
    with pytest.raises((TypeError, ValueError, KeyError), match=message):
        aggregator_doing(act)(normal(2, 9))


def test_a_tensor_with_gradients_can_be_logged_but_not_kept():
    learned = torch.tensor([1.0, 2.0], requires_grad=True) * 2
    air = aggregator_doing(lambda view: (view.log(a=learned), view.state.update(a=learned)))
    assert air(normal(2, 9)).logged == {"a": 3}
    with pytest.raises(TypeError, match="policy's state must allow a copy"):
        air(normal(2, 9))


@pytest.mark.parametrize(
    "kept",
    [
        defaultdict(float, a=np.float64(0.1)),
        defaultdict(list, a=[np.ones(2, np.float32)]),
        deque([np.float32(0.1), deque()], maxlen=3),
        OrderedDict(a=np.arange(2)),
        Counter(a=np.int8(2)),
        (np.complex64(1j), np.bool_(True), np.array(0.5), torch.ones(1)),
        np.array([["a", "bc"]]),
    ],
    ids=repr,
)
def test_a_saved_state_loads_without_running_code_and_keeps_its_types(kept):
    def keep(view):
        view.state.update({(np.int64(1), "a"): kept, "set": {np.int64(2)}})

    air, twin = aggregator_doing(keep), aggregator_doing(keep)
    air(normal(2, 9))
    torch.save(air.state_dict(), file := io.BytesIO())
    twin.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert repr(twin.history.policy) == repr({(1, "a"): kept, "set": {2}})


def test_numpy_bytes_in_a_saved_state_load_as_bytes():
    air = aggregator_doing(lambda view: view.state.update(name=np.bytes_(b"a")))
    air(normal(2, 9))
    torch.save(air.state_dict(), file := io.BytesIO())
    air.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert air.history.policy == {"name": b"a"}
