"""A Flower Grid that calls the ClientApp in this process: no Ray, no sockets."""

import copy
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import count
from typing import Any

from flwr.app import ArrayRecord, Context, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid

from airfl import _checks

_RUN_ID = 1
_SERVER_ID = 1


class InProcessGrid(Grid):
    """Runs `num_nodes` clients one after another, each with its own `Context`.

    Nodes get the node config of Flower's simulation, `partition-id` and `num-partitions`. An
    exception in the ClientApp reaches the caller, with its traceback.
    """

    def __init__(
        self, client_app: ClientApp, num_nodes: int, run_config: Mapping[str, Any] | None = None
    ) -> None:
        num_nodes = _checks.whole("num_nodes", num_nodes, 1, _checks.MAX_CLIENTS)
        _identify_as_server()
        self._client_app = client_app
        self._contexts = {}
        for partition in range(num_nodes):
            node_id = _SERVER_ID + 1 + partition
            node_config: Any = {"partition-id": partition, "num-partitions": num_nodes}
            context = Context(_RUN_ID, node_id, node_config, RecordDict(), dict(run_config or {}))
            self._contexts[node_id] = context
        self._replies: dict[str, Message] = {}
        self._message_ids = map(str, count())
        self._run: Any = None

    def set_run(self, run: Any) -> None:
        self._run = run

    @property
    def run(self) -> Any:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def get_node_ids(self) -> list[int]:
        return list(self._contexts)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        pushed = []
        for message in messages:
            # Strategies give all nodes one content, which a client may change.
            own = copy.copy(message)
            own.content = RecordDict({name: _copied(r) for name, r in message.content.items()})
            pushed.append(next(self._message_ids))
            context = self._contexts[message.metadata.dst_node_id]
            self._replies[pushed[-1]] = self._client_app(own, context)
        return pushed

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        return [self._replies.pop(key) for key in message_ids if key in self._replies]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        return self.pull_messages(self.push_messages(messages))


def _copied(record: Any) -> Any:
    if isinstance(record, ArrayRecord):  # the bytes themselves cannot change
        return ArrayRecord({key: copy.copy(array) for key, array in record.items()})
    return type(record)({key: copy.copy(value) for key, value in record.items()})


def _identify_as_server() -> None:
    """Flower builds no Message until the process has an identity, which only its runtimes set.

    This is airfl's one use of a private name of Flower. Older versions need no identity.
    """
    with suppress(ImportError):
        from flwr.supercore.task_identity import TaskIdentity

        for name, value in (("run_id", _RUN_ID), ("node_id", _SERVER_ID), ("task_id", 1)):
            try:
                getattr(TaskIdentity, name)
            except RuntimeError:
                setattr(TaskIdentity, name, value)
