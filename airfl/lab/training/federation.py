"""Flower's side of a run: a Grid whose clients train together, and their further arrays."""

from collections.abc import Iterable
from typing import Any

from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.serverapp.strategy import Strategy, strategy_utils

from airfl.flower import InProcessGrid
from airfl.flower.inspection import has_own_start
from airfl.lab.training.local import FURTHER
from airfl.lab.training.task import Task, instructions


class LabGrid(InProcessGrid):
    """Hands a round's training messages to the task at once. Nothing is copied on the way."""

    def __init__(self, task: Task, clients: int, strategy: Strategy) -> None:
        super().__init__(task.client_app(), clients, raise_errors=True)
        # Flower's loop holds a round's replies through the next round, but not in a used iterator.
        # A loop of the user's may read them twice.
        self._read_once = not has_own_start(strategy)
        self._task, self._client_of = task, {node: k for k, node in enumerate(self.get_node_ids())}

    def send_and_receive(  # type: ignore[override]  # as wide as Flower's own
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        messages = list(messages)
        alike = {(id(own.content), own.metadata.message_type) for own in messages}
        clients = [self._client_of.get(own.metadata.dst_node_id, -1) for own in messages]
        if len(alike) != 1 or alike.pop()[1] != "train" or len(set(clients) - {-1}) < len(clients):
            return super().send_and_receive(messages, timeout=timeout)
        arrays, number, proximal_mu = instructions(messages[0])
        replies = self._task.clients.train(arrays, clients, number, proximal_mu)
        sent = [Message(replies[k], reply_to=own) for k, own in zip(clients, messages, strict=True)]
        return iter(sent) if self._read_once else sent


class WithFurther(Strategy):
    """Averages the replies' further arrays by Flower's rule, and passes the rest to `strategy`."""

    def __init__(self, strategy: Strategy) -> None:
        self.strategy, self.averages, self.examples = strategy, ArrayRecord(), 0.0

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        replies = list(replies)
        contents: list[Any] = [reply.content for reply in replies if reply.has_content()]
        further = [
            RecordDict({FURTHER: own.pop(FURTHER), "metrics": own["metrics"]})
            for own in contents
            if FURTHER in own
        ]
        outcome = self.strategy.aggregate_train(server_round, replies)
        means = strategy_utils.aggregate_arrayrecords(further, "num-examples") if further else {}
        self.averages = ArrayRecord({k.removeprefix(f"{FURTHER}."): a for k, a in means.items()})
        self.examples = sum(own["metrics"]["num-examples"] for own in contents)
        return outcome

    def configure_train(self, *args: Any, **kwargs: Any) -> Iterable[Message]:
        return self.strategy.configure_train(*args, **kwargs)

    def configure_evaluate(self, *args: Any, **kwargs: Any) -> Iterable[Message]:
        return self.strategy.configure_evaluate(*args, **kwargs)

    def aggregate_evaluate(self, *args: Any, **kwargs: Any) -> MetricRecord | None:
        return self.strategy.aggregate_evaluate(*args, **kwargs)

    def summary(self) -> None:
        self.strategy.summary()
