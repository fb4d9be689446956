"""Replies of the Message API: how they are read, and handed on to `aggregate_train`."""

import copy
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from flwr.app import Array, ArrayRecord, Error, Message, MetricRecord, RecordDict

from airfl.flower import inspection, patching
from airfl.flower.arrays import Arrays, copied, records_of, to_arrays, to_record
from airfl.flower.attacks import declared_cheat
from airfl.flower.calls import HookCall, Outcome, muted
from airfl.flower.interception import Interceptor, Term
from airfl.flower.notices import logger
from airfl.flower.screening import MODEL, Upload

_VALIDATE = "validate_message_reply_consistency"


def weight_key_of(strategy: Any) -> str:
    """Return the metric by which a strategy weighs its replies."""
    return str(inspection.setting(strategy, "weighted_by_key", "num-examples"))


def metrics_of(content: RecordDict) -> dict[str, Any]:
    """Return the entries of all of a reply's MetricRecords."""
    metrics: dict[str, Any] = {}
    for record in records_of(content, MetricRecord).values():
        metrics.update(record)
    return metrics


def upload_of(reply: Message, model_record: str | None) -> Upload:
    """Return a reply whose ArrayRecord `model_record` holds the model."""
    content, node = reply.content, reply.metadata.src_node_id
    serialized: dict[str, dict[str, bytes]] = {MODEL: {}}
    for name, record in records_of(content, ArrayRecord).items():
        serialized[MODEL if name == model_record else name] = {
            key: array.data for key, array in record.items()
        }
    metric_records = len(records_of(content, MetricRecord))
    cheat = declared_cheat(content)
    return Upload(
        reply, f"node {node}", node, serialized, metrics_of(content), metric_records, cheat
    )


def model_record_of(content: RecordDict, usual_name: str, model: Arrays) -> str | None:
    """Return the name of the ArrayRecord that holds the model: the usual one, or by its keys."""
    records = records_of(content, ArrayRecord)
    if usual_name in records:
        return usual_name
    for name, record in records.items():
        if record.keys() <= model.keys():
            return name
    return next(iter(records), None)


class MessageCall(HookCall):
    """A call of `aggregate_train`. `args` and `kwargs` are passed on after the replies.

    Attributes
    ----------
    failed : list of Message
        The replies that are errors.
    """

    hook_name = "aggregate_train"

    def __init__(
        self,
        strategy: Any,
        server_round: int,
        replies: Sequence[Message],
        model: Arrays,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        usual_name = inspection.setting(strategy, "arrayrecord_key", "arrays")
        self._model_record = partial(model_record_of, usual_name=usual_name, model=model)
        self._args = args
        self._kwargs = kwargs or {}
        self.failed = [reply for reply in replies if reply.has_error()]
        uploads = [
            upload_of(reply, self._model_record(reply.content))
            for reply in replies
            if not reply.has_error()
        ]
        super().__init__(strategy, server_round, uploads, weight_key_of(strategy))

    def with_mean(self, mean: Arrays, uploads: Sequence[Upload]) -> Outcome:
        # The one reply has the form of a real one, so that Flower's check of that still applies.
        (reply,) = self._copies(uploads[:1])
        name = self._model_record(reply.content) or "arrays"
        arrays = to_record(mean)
        for key, array in reply.content.array_records.get(name, {}).items():
            arrays.setdefault(key, array)
        reply.content[name] = arrays
        for record in reply.content.metric_records.values():
            if self.weight_key in record:
                record[self.weight_key] = 1

        logger.info("aggregate_train: %d replies were summed over the air into one", len(uploads))
        with muted(self.strategy, "train_metrics_aggr_fn") as average_metrics:
            new_arrays = self._run(self.strategy, [reply]).arrays
        if average_metrics is None:
            return Outcome(new_arrays)
        return Outcome(new_arrays, self._mean_metrics(uploads, average_metrics))

    def with_replies(
        self, strategy: Any, uploads: Sequence[Upload], interceptor: Interceptor | None
    ) -> Outcome:
        replies = self._copies(uploads)
        if interceptor is None:
            if not _uneven_metrics([upload.metrics for upload in uploads]):
                return self._run(strategy, replies)
            claim = partial(_claim_in_thread, threading.get_ident())
            with patching.flower_functions({_VALIDATE: partial(_validate, claim)}):
                return self._run(strategy, replies)

        for upload, reply in zip(uploads, replies, strict=True):
            arrays = _all_arrays(reply.content)
            interceptor.hand_over(upload, arrays, [array.data for array in arrays])
        replacements = interceptor.replacements()
        replacements["aggregate_arrayrecords"] = partial(_average_records, interceptor)
        replacements[_VALIDATE] = partial(_validate, interceptor.claim)
        with patching.flower_functions(replacements):
            return self._run(strategy, replies)

    def _run(self, strategy: Any, replies: list[Message]) -> Outcome:
        """Run the hook. It sees each reply that was left out as a failure."""
        left_out = [_as_error(upload) for upload in self.uploads if upload.fault]
        arrays, metrics = strategy.aggregate_train(
            self.server_round, replies + left_out + self.failed, *self._args, **self._kwargs
        )
        return Outcome(None if arrays is None else to_arrays(arrays), metrics)

    def _mean_metrics(self, uploads: Sequence[Upload], average: Callable[..., Any]) -> Any:
        """Return what the strategy's function `average` makes of the replies' metrics."""
        return average(self._contents(uploads), self.weight_key)

    def _contents(self, uploads: Sequence[Upload]) -> list[RecordDict]:
        """Return the replies' contents, with only the metrics that all of them report."""
        has_changes = any(upload.changes for upload in uploads)
        if not has_changes and not _uneven_metrics([upload.metrics for upload in uploads]):
            return [upload.reply.content for upload in uploads]
        contents = [reply.content for reply in self._copies(uploads)]
        _drop_uneven_metrics(contents)
        return contents

    def _copies(self, uploads: Sequence[Upload]) -> list[Message]:
        """Copy the replies, with their changes. FedAvg needs all to name their records alike."""
        model_records = [self._model_record(upload.reply.content) for upload in uploads]
        arrays_name = next((name for name in model_records if name is not None), None)
        metrics_names = list(uploads[0].reply.content.metric_records) if uploads else []
        replies = []
        for upload, model_record in zip(uploads, model_records, strict=True):
            records: dict[Any, Any] = {}
            for name, original in upload.reply.content.items():
                record = copied(original)
                if isinstance(record, ArrayRecord):
                    is_model = name == model_record
                    record.update(to_record(upload.changes.get(MODEL if is_model else name, {})))
                    name = arrays_name if is_model else name
                elif isinstance(record, MetricRecord):
                    if upload.is_group:
                        kept = {
                            key: value for key, value in upload.metrics.items() if key in record
                        }
                        record = MetricRecord(kept)
                    if len(metrics_names) == upload.metric_records == 1:
                        name = metrics_names[0]
                records[name] = record
            reply = copy.copy(upload.reply)
            reply.content = RecordDict(records)
            replies.append(reply)
        return replies


def _as_error(upload: Upload) -> Message:
    error = Error(0, f"airfl left this reply out: {upload.fault}")
    return Message(error=error, metadata=upload.reply.metadata)  # type: ignore[call-overload]


def _all_arrays(content: RecordDict) -> list[Array]:
    records = records_of(content, ArrayRecord).values()
    return [array for record in records for array in record.values()]


def _average_records(
    interceptor: Interceptor, records: list[RecordDict], weighting_metric_name: str
) -> ArrayRecord:
    """Stand in for Flower's `aggregate_arrayrecords`."""
    interceptor.claim(array for content in records for array in _all_arrays(content))
    terms = []
    for content in records:
        by_key: dict[str, Array] = {}
        for record in records_of(content, ArrayRecord).values():
            if by_key.keys() & record.keys():
                raise ValueError(
                    "Flower's averaging would add up arrays of one name in two records"
                )
            by_key.update(record)
        metrics = next(iter(records_of(content, MetricRecord).values()))
        owner = interceptor.owner(array.data for array in by_key.values())
        terms.append(Term(to_arrays(by_key), metrics[weighting_metric_name], owner))
    return to_record(interceptor.average(terms))


def _validate(
    claim: Callable[[Iterable[Array]], None],
    /,
    replies: list[RecordDict],
    *args: Any,
    **kwargs: Any,
) -> None:
    """Stand in for Flower's check, which ends the run on a metric that only some clients report."""
    claim(array for content in replies for array in _all_arrays(content))
    _drop_uneven_metrics(replies)
    patching.ORIGINALS[_VALIDATE](replies, *args, **kwargs)


def _claim_in_thread(thread: int, arrays: Iterable[Array]) -> None:
    if threading.get_ident() != thread:
        raise patching.Foreign


def _uneven_metrics(reports: Sequence[Mapping[str, Any]]) -> set[str]:
    """Return the metrics that not all clients report, or not as lists of one length."""
    forms = []
    for report in reports:
        forms.append(
            {
                (key, len(value) if isinstance(value, list) else None)
                for key, value in report.items()
            }
        )
    if not forms:
        return set()
    return {key for key, _ in set.union(*forms) - set.intersection(*forms)}


def _drop_uneven_metrics(contents: Sequence[RecordDict]) -> None:
    uneven = _uneven_metrics([metrics_of(content) for content in contents])
    if not uneven:
        return
    logger.warning("airfl leaves out metrics that not all clients report: %s", sorted(uneven))
    for content in contents:
        for record in content.metric_records.values():
            for key in uneven:
                record.pop(key, None)
