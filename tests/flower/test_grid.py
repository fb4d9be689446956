import numpy as np
import pytest
from flwr.app import ConfigRecord, Context, Message, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerApp, ServerAppComponents, ServerConfig
from flwr.server.strategy import FedAvg

import airfl
from airfl.flower import InProcessGrid, LegacyOverTheAir

APP = ClientApp()


@APP.train()
def count_calls(message, context):
    state = context.state.config_records.setdefault("mine", ConfigRecord({"calls": 0}))
    state["calls"] += 1
    return Message(RecordDict({"out": state}), reply_to=message)


@APP.evaluate()
def crash(message, context):
    raise KeyError("no such column")


def ask(grid, kind):
    return [Message(RecordDict(), node, kind) for node in grid.get_node_ids()]


def test_replies_answer_the_pushed_ids_and_alias_no_state():
    grid = InProcessGrid(APP, 2)
    ids = grid.push_messages(ask(grid, "train"))
    replies = grid.pull_messages(ids)
    assert [reply.metadata.reply_to_message_id for reply in replies] == ids
    assert len({*ids, *(reply.metadata.message_id for reply in replies)}) == 4
    assert grid.pull_messages(ids) == []
    assert grid.send_and_receive(ask(grid, "train"))[0].content["out"]["calls"] == 2
    assert replies[0].content["out"]["calls"] == 1
    assert grid.run.run_id == replies[0].metadata.run_id


def test_an_exception_or_an_unknown_node_gives_an_error_reply():
    grid = InProcessGrid(APP, 1)
    crashed, lost = grid.send_and_receive(
        [*ask(grid, "evaluate"), Message(RecordDict(), 99, "train")]
    )
    assert "no such column" in crashed.error.reason
    assert "no node 99" in lost.error.reason
    with pytest.raises(KeyError):
        InProcessGrid(APP, 1, raise_errors=True).send_and_receive(ask(grid, "evaluate"))


def test_a_legacy_app_runs():
    class Adds(NumPyClient):
        def fit(self, parameters, config):
            return [parameters[0] + 1], 10, {}

    seen = []
    inner = FedAvg(
        fraction_evaluate=0,
        initial_parameters=ndarrays_to_parameters([np.zeros(3)]),
        evaluate_fn=lambda number, arrays, config: seen.append(arrays[0][0]),
    )
    strategy = LegacyOverTheAir(inner, airfl.Ideal(), airfl.Channel(15))
    parts = ServerAppComponents(strategy=strategy, config=ServerConfig(num_rounds=2))
    grid = InProcessGrid(ClientApp(client_fn=lambda context: Adds().to_client()), 3)
    ServerApp(server_fn=lambda context: parts)(grid, Context(1, 1, {}, RecordDict(), {}))
    assert seen == pytest.approx([0, 1, 2])
