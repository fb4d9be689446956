"""`OverTheAir`, for Flower's Message API."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, Result, Strategy

from airfl.channel import Channel
from airfl.flower.arrays import Arrays, to_arrays, to_record
from airfl.flower.core import Uplink, merge_metrics
from airfl.flower.screening import Payload, Unusable, logger, screen
from airfl.flower.wrapping import Wrapper, layers
from airfl.scaling import Scaling
from airfl.schemes import Scheme


class OverTheAir(Wrapper, Strategy):
    """Make an averaging strategy receive its clients' updates through a simulated radio.

    Each round the weighted updates (local minus global) are summed by `scheme`. Every usable
    reply is then handed to `strategy` with that aggregate as its arrays and its own metrics.

    Parameters
    ----------
    strategy : flwr.serverapp.strategy.Strategy
        One that needs only the weighted average of the arrays, such as FedAvg or FedAdam.
    scheme, channel, scaling
        As for `airfl.aggregate`.
    seed : int
        With the round's number, fixes rotation, fading and noise.
    exact : sequence of str
        Names of arrays, or patterns like "*.bias", to send reliably outside the superposition.
        Their cost is added to the `side_bits` metric.
    send : {"updates", "weights"}
        "weights" sends the local arrays themselves, which is far noisier.
    weighted_by_key : str, optional
        The metric that holds a client's weight. By default, the wrapped strategy's.
    """

    def __init__(
        self,
        strategy: Strategy,
        scheme: Scheme,
        channel: Channel,
        *,
        scaling: Scaling | None = None,
        seed: int = 0,
        exact: Sequence[str] = (),
        send: str = "updates",
        weighted_by_key: str | None = None,
    ) -> None:
        if not isinstance(strategy, Strategy):
            raise TypeError(
                "strategy must be an instance of flwr.serverapp.strategy.Strategy; for "
                f"flwr.server.strategy use LegacyOverTheAir (got {strategy!r})"
            )
        super().__init__(strategy, Uplink(scheme, channel, scaling, seed, exact, send))
        own_keys = (getattr(layer, "weighted_by_key", None) for layer in layers(strategy))
        self._weight_key = weighted_by_key or next(filter(None, own_keys), "num-examples")
        # Bound now, since `start` may point the strategy's own hooks back at this wrapper.
        self._configure_train = strategy.configure_train
        self._aggregate_train = strategy.aggregate_train

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Remember the global arrays, and let the wrapped strategy configure the round."""
        self._uplink.begin(to_arrays(arrays))
        return self._configure_train(server_round, arrays, config, grid)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Aggregate over the air. The replies are not changed."""
        replies = list(replies)
        failed = [reply for reply in replies if reply.has_error()]
        named = [(f"node {r.metadata.src_node_id}", r) for r in replies if not r.has_error()]
        uploads, left_out = screen(named, self._read, self._uplink.model)
        outcome = self._uplink.receive(server_round, uploads, left_out)
        if outcome.average is None:
            for reply in failed:
                logger.warning("node %d failed: %s", reply.metadata.src_node_id, reply.error.reason)
            return None, MetricRecord(merge_metrics(None, outcome.metrics))

        heard = self._as_heard([upload.reply for upload in uploads], outcome.average)
        arrays, metrics = self._aggregate_train(server_round, heard + failed)
        if arrays is not None:
            arrays = to_record(self._uplink.settle(to_arrays(arrays), outcome))
        return arrays, MetricRecord(merge_metrics(metrics, outcome.metrics))

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Evaluation does not go over the air."""
        return self.strategy.configure_evaluate(server_round, arrays, config, grid)

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Evaluation does not go over the air."""
        return self.strategy.aggregate_evaluate(server_round, replies)

    def summary(self) -> None:
        """Log the radio's settings, then the wrapped strategy's."""
        logger.info("\t├──> %r", self)
        self.strategy.summary()

    def start(self, grid: Grid, initial_arrays: ArrayRecord, *args: Any, **kwargs: Any) -> Result:
        """Run as Flower's `start` does, or by the wrapped strategy's own if it has one."""
        if type(self.strategy).start is Strategy.start:
            result = super().start(grid, initial_arrays, *args, **kwargs)
            result.arrays = result.arrays or initial_arrays  # every round may have been skipped
            return result
        hooks = vars(self.strategy)
        hooks.update(configure_train=self.configure_train, aggregate_train=self.aggregate_train)
        try:
            return self.strategy.start(grid, initial_arrays, *args, **kwargs)
        finally:
            del hooks["configure_train"], hooks["aggregate_train"]

    def _read(self, reply: Message) -> Payload:
        arrays, metrics = reply.content.array_records, reply.content.metric_records
        if len(arrays) != 1:
            raise Unusable(f"it must hold one ArrayRecord (got {len(arrays)})")
        if len(metrics) != 1:
            raise Unusable(f"it must hold one MetricRecord, with its weight (got {len(metrics)})")
        (record,), (reported,) = arrays.values(), metrics.values()
        if self._weight_key not in reported:
            raise Unusable(f"its weight, the metric {self._weight_key!r}, is missing")
        serialized = {key: array.data for key, array in record.items()}
        return Payload(serialized, reported[self._weight_key], dict(reported))

    def _as_heard(self, replies: list[Message], average: Arrays) -> list[Message]:
        """Copy the replies, with `average` as their arrays. All copies share its bytes."""
        shared = dict(to_record(average))
        (arrays_name,) = replies[0].content.array_records
        (metrics_name,) = replies[0].content.metric_records
        reports = [next(iter(reply.content.metric_records.values())) for reply in replies]
        if any(isinstance(layer, FedAvg) for layer in layers(self.strategy)):
            reports = _common_metrics(reports)
        heard = [copy.copy(reply) for reply in replies]
        for reply, report in zip(heard, reports, strict=True):
            records: dict[str, Any] = {arrays_name: ArrayRecord(shared), metrics_name: report}
            reply.content = RecordDict({**reply.content.config_records, **records})
        return heard


def _common_metrics(reports: list[MetricRecord]) -> list[MetricRecord]:
    """Keep the metrics that all clients report alike, since FedAvg ends the run on any other."""
    forms = [
        {(key, len(value) if isinstance(value, list) else None) for key, value in report.items()}
        for report in reports
    ]
    uneven = {key for key, _ in set.union(*forms) - set.intersection(*forms)}
    if not uneven:
        return reports
    logger.warning("airfl leaves out metrics that clients do not all report: %s", sorted(uneven))
    return [MetricRecord({k: v for k, v in r.items() if k not in uneven}) for r in reports]
