"""The course of a round, which both of Flower's APIs share: screen, run the strategy, review."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from airfl import _checks
from airfl.flower import inspection, routing
from airfl.flower.arrays import Arrays
from airfl.flower.checkpoint import checkpoint
from airfl.flower.metrics import Metrics
from airfl.flower.review import CURE, Review, is_new
from airfl.flower.screening import MODEL, Malformed, Unusable, Upload, logger, screen
from airfl.flower.sums import RoundLost, Sums
from airfl.flower.uplink import Uplink
from airfl.sums.privacy import Unproved

Weights = Callable[[Mapping[str, Any]], Any]
Patterns = Sequence[str | int] | str
# Runs the strategy's hook on `Sums.uploads`, with its averaging diverted; returns its new model.
RunHook = Callable[[Sums], Arrays | None]


class Bypassed(RuntimeError):
    """The model cannot be made to carry the radio's error."""


class Rounds:
    """What a wrapper remembers from round to round."""

    groups: int | None = None
    _apart: Sequence[str] = ()
    _ahead: frozenset[str] = frozenset()  # the records that the strategy averages by itself

    def __init__(
        self,
        uplink: Uplink,
        exact: Patterns,
        apart: Patterns,
        weights: Weights | None,
        groups: int | None,
    ) -> None:
        if weights is not None and not callable(weights):
            raise TypeError(f"weights must be a function of a reply's metrics (got {weights!r})")
        self.uplink, self._weights = uplink, weights
        if groups is not None:
            self.groups = _checks.whole("groups", groups, 1, _checks.MAX_CLIENTS)
        self._patterns, self._apart = (
            [own] if isinstance(own, str) else list(map(str, own)) for own in (exact, apart)
        )
        self._model: Arrays | None = None
        self._warned: set[str] = set()
        self._trained = False
        self._latest = self._offset = 0  # the radio's round is Flower's plus the offset
        self._resume_at: int | None = None
        self.awaited: int | None = None  # the round that is configured, and not yet aggregated
        self.last_plan: Any = None

    @property
    def model(self) -> Arrays:
        """The global arrays that this round's clients started from."""
        if self._model is None:
            raise RuntimeError(
                "the global model is unknown: configure the round before aggregating it, since "
                "an update is a client's arrays minus the global ones"
            )
        return self._model

    def resume_at(self, number: int) -> None:
        """Give the next round that is configured the draws of round `number`."""
        self._resume_at = _checks.whole("the round to resume at", number)

    def begin(self, server_round: int, model: Arrays) -> None:
        """Remember the global arrays of the round that is about to start."""
        if not model:
            raise ValueError("the global model has no arrays: pass the initial arrays to Flower")
        for key, array in model.items():
            if array.dtype.kind not in "biufc":
                raise TypeError(f"array {key!r} must be numeric to be averaged (got {array.dtype})")
        self.check_not_bypassed(server_round - 1, model)
        self._exact, self._model = routing.named(model, self._patterns, "exact"), model
        self._own_sums = [routing.named(model, [pattern], "apart") for pattern in self._apart]
        if (done := self.uplink.aggregator.rounds) != self._latest:  # a state was loaded
            self._resume_at = self._resume_at or done + 1
        if self.uplink.aggregator.radio.privacy and self._resume_at not in (None, done + 1):
            raise Unproved(
                f"ε has been counted for {done} rounds, so the next cannot be round "
                f"{self._resume_at}. To resume, load the state of the wrapper's aggregator"
            )
        if self._resume_at is not None:
            self._offset, self._resume_at = self._resume_at - server_round, None
        elif server_round + self._offset <= self._latest and self._trained:  # a second run
            self._offset = self._latest + 1 - server_round
        self.awaited = server_round

    def check_not_bypassed(self, server_round: int, model: Arrays) -> None:
        """Raise if `model`, the outcome of `server_round`, was aggregated behind our back."""
        if self.awaited is not None and self.awaited <= server_round and is_new(model, self.model):
            raise RuntimeError(
                f"round {self.awaited} changed the model without passing the radio: the server "
                "never called the wrapper's aggregate_fit or aggregate_train. Move the averaging "
                "into that method of the strategy, and have the server call it on the wrapper"
            )

    def aggregate(
        self,
        server_round: int,
        strategy: Any,
        hook_name: str,
        uploads: Sequence[Upload],
        weight_key: str,
        run: RunHook,
    ) -> tuple[Arrays | None, Metrics]:
        """Return the new model, or None if it has to stay, and the radio's metrics."""
        self.awaited, self._latest = None, server_round + self._offset
        self.uplink.aggregator.rounds = self._latest
        # Under groups a strategy gets only what was received, whatever its hook does.
        is_own = not self.groups and inspection.has_own_hook(strategy, hook_name)
        # The user's code may work out weights of its own before Flower's averaging needs them.
        weighs = is_own and not self._weights and all(weight_key not in u.metrics for u in uploads)
        odd = screen(uploads, self.model, None if weighs else partial(self._weight, weight_key))
        radio, restore = vars(self.uplink.aggregator).copy(), None
        if is_own and (odd or not (self.uplink.is_exact or self._weights or MODEL in self._ahead)):
            size = sum(array.nbytes for array in self.model.values())
            restore = checkpoint(strategy, 8 * size + (2**20 if self._trained else 2**30))
        sums: Sums

        def undo() -> bool:
            vars(self.uplink.aggregator).update(radio)
            if restore:
                restore()
            return bool(restore)

        def attempt(left_out: Mapping[int, Unusable]) -> Arrays | None:
            nonlocal sums
            usable = _usable(uploads, left_out)
            while True:
                sums = Sums(
                    self.uplink,
                    self._latest,
                    self.model,
                    usable,
                    self._exact,
                    self._own_sums,
                    bool(self._weights),
                )
                if not usable:
                    raise RoundLost("there is no usable reply")
                if self.groups:
                    sums.send_in_groups(self.groups, weight_key)
                everything = MODEL in self._ahead or (is_own and self._weights)
                self._send_ahead(
                    sums, [n for n in usable[0].records if everything or n in self._ahead]
                )
                if (arrays := run(sums)) is None:
                    return None
                with np.errstate(over="ignore", invalid="ignore"):
                    if is_own and (arrays := self._through_radio(arrays, sums, undo)) is None:
                        continue
                    return self._finished(arrays, sums, strategy)

        try:
            try:  # the user's code may know what to do with replies of several layouts
                arrays = attempt({} if is_own else odd)
            except Exception as error:
                if isinstance(error, RoundLost | Bypassed | Unproved) or not (
                    odd and is_own and undo()
                ):
                    raise
                arrays = attempt(odd)
        except RoundLost as cause:
            logger.warning("airfl keeps the model as it was in round %d: %s", server_round, cause)
            arrays = None
        for upload in (upload for upload in uploads if upload.fault):
            also = "" if upload.partition is None else f" (partition {upload.partition})"
            logger.warning("airfl left out %s%s: %s", upload.name, also, upload.fault)
        self._trained |= bool(sums.uploads)
        self.last_plan = next((d.plan for d in sums.of_model + sums.deliveries if d.plan), None)
        return arrays, sums.metrics(left_out=len(uploads) - sums.clients)

    def _weight(self, key: str, metrics: Mapping[str, Any]) -> Any:
        try:
            return self._weights(metrics) if self._weights else metrics[key]
        except KeyError as missing:
            cure = "" if self._weights else " (weights= can name another)"
            raise Malformed(f"its weight, the metric {missing}, is missing{cure}") from None

    def _send_ahead(self, sums: Sums, names: Sequence[str]) -> None:
        try:
            sums.send_ahead(names)
        except Unproved:
            raise
        except ValueError as cause:
            if not self.uplink.is_exact:
                raise Bypassed(
                    "the strategy averages by itself, and the radio cannot sum its replies: "
                    f"{cause}. Give Flower's averaging arrays of one layout; for weights, {CURE}"
                ) from None

    def _through_radio(self, arrays: Arrays, sums: Sums, undo: Callable[[], bool]) -> Arrays | None:
        """Return the user's model if it carries the radio's error, or None to run it again."""
        bypassed = Review(arrays, self.model, sums).bypassed(first=not self._trained)
        if self.uplink.is_exact:  # there is no error to carry, and the sum is for the metrics
            self._send_ahead(sums, [MODEL] * (bypassed and not sums.deliveries))
            return arrays
        if sums.is_closed and bypassed:
            raise Bypassed(
                "the radio's error did not reach the strategy's model, so that does not come from "
                "an average of the replies' arrays"
            )
        unsent = sums.unsent() if sums.deliveries else {}
        if self.uplink.aggregator.radio.privacy and (bypassed or unsent):
            raise Unproved("the strategy reads arrays that did not pass Flower's averaging")
        learned = ({MODEL} if bypassed else unsent.keys() - {MODEL}) - self._ahead
        if not learned or sums.is_closed:
            sums.reliable_bits = 8 * sum(unsent.values())
            if unsent:
                self._warn_once(
                    "some arrays of the replies reach no average, so airfl counts them as side_bits"
                )
            return arrays
        self._ahead |= learned
        self._warn_once(
            "the strategy averages some arrays by itself, so it gets each reply plus the radio's "
            f"error on their sum, weighted by examples. If it drops or reweights clients, {CURE}"
        )
        if bypassed and not sums.deliveries:
            self._send_ahead(sums, list(sums.uploads[0].records))
        if bypassed and (plain := Review(arrays, self.model, sums).with_received_means()):
            return plain
        if not undo():
            raise Bypassed(
                f"the round did not pass the radio. If the strategy averages by itself, {CURE}"
            )
        return None

    def _finished(self, arrays: Arrays, sums: Sums, strategy: Any) -> Arrays:
        review = Review(arrays, self.model, sums)
        for doubt in (
            () if self.uplink.is_exact else review.doubts(self.uplink.send, not self._trained)
        ):
            self._warn_once(doubt)
        if not inspection.adds_privacy_noise(strategy):
            return review.repaired(self.uplink.is_exact, self._warn_once)
        if whole := [
            k for d in sums.of_model for k, a in d.average.items() if a.dtype.kind in "biu"
        ]:
            raise TypeError(
                f"airfl keeps arrays such as {whole[0]!r} whole numbers, which would round away "
                "the privacy noise: put the DP wrapper outside airfl's wrapper, and send floats"
            )
        return arrays

    def _warn_once(self, message: str) -> None:
        if message[:40] not in self._warned:
            self._warned.add(message[:40])
            logger.warning("%s", message)


def _usable(uploads: Sequence[Upload], left_out: Mapping[int, Unusable]) -> list[Upload]:
    """Leave some out, but never most of them for a cause that will not pass."""
    for place, fault in left_out.items():
        uploads[place].fault = fault
    malformed = [upload for upload in uploads if isinstance(upload.fault, Malformed)]
    if 2 * len(malformed) > len(uploads):
        raise ValueError(
            f"{len(malformed)} of {len(uploads)} replies cannot be summed over the air. All need "
            f"arrays of the same keys and shapes, and a weight. One is from {malformed[0].name}, "
            f"and {malformed[0].fault}"
        )
    return [upload for upload in uploads if upload.fault is None]
