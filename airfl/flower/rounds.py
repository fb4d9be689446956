"""The course of a round, which both of Flower's APIs share: screen, run the strategy, check."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from airfl import _checks
from airfl.flower import inspection, reference, repair, routing
from airfl.flower.arrays import Arrays, shapes
from airfl.flower.metrics import Metrics
from airfl.flower.screening import MODEL, Malformed, Upload, logger, screen
from airfl.flower.sums import RoundLost, Sums
from airfl.flower.uplink import Delivery, Uplink

Weights = Callable[[Mapping[str, Any]], Any]
# Runs the strategy's hook on the replies, with some records replaced; returns its new model.
RunHook = Callable[[Sums, dict[str, Arrays]], Arrays | None]

_CURE = "pass weights=, a function of a reply's metrics that gives its weight in that average"


class Rounds:
    """What a wrapper remembers from round to round."""

    def __init__(
        self, uplink: Uplink, exact: Sequence[str | int] | str, weights: Weights | None
    ) -> None:
        if weights is not None and not callable(weights):
            raise TypeError(f"weights must be a function of a reply's metrics (got {weights!r})")
        self.uplink, self._weights = uplink, weights
        self._patterns = [exact] if isinstance(exact, str) else [str(name) for name in exact]
        self._model: Arrays | None = None
        self._exact: set[str] = set()
        self._warned: set[str] = set()
        self._trained = self._has_model_layout = self._averages_itself = False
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
        self._exact, self._model = routing.named(model, self._patterns), model
        if (done := self.uplink.aggregator.rounds) != self._latest:  # a state was loaded
            self._resume_at = self._resume_at or done + 1
        if self._resume_at is not None:
            self._offset, self._resume_at = self._resume_at - server_round, None
        elif server_round + self._offset <= self._latest and self._trained:  # a second run
            self._offset = self._latest + 1 - server_round
        self.awaited = server_round

    def check_not_bypassed(self, server_round: int, model: Arrays) -> None:
        """Raise if `model`, the outcome of `server_round`, was aggregated behind our back."""
        if self.awaited is not None and self.awaited <= server_round and self._is_new(model):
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
        model, self.awaited, self._latest = self.model, None, server_round + self._offset
        self.uplink.aggregator.rounds = self._latest
        hook = inspection.Hook(strategy, hook_name)
        ahead = self._weights is not None or self._averages_itself or not hook.averages
        # The user's code may work out weights of its own before Flower's averaging needs them.
        own_weights = (
            hook.is_own and not ahead and all(weight_key not in u.metrics for u in uploads)
        )
        usable = self._screened(uploads, None if own_weights else weight_key)
        sums = Sums(self.uplink, self._latest, model, self._exact, usable)
        try:
            if not usable:
                raise RoundLost("there is no usable reply")
            arrays = run(sums, self._sent_ahead(sums, usable[0], hook, ahead))
            if arrays is not None:
                with np.errstate(over="ignore", invalid="ignore"):
                    arrays = self._checked(arrays, sums, strategy, ahead, own_weights)
        except RoundLost as cause:
            logger.warning("airfl keeps the model as it was in round %d: %s", server_round, cause)
            arrays = None
        finally:
            self.uplink.aggregator.rounds = self._latest
        self.last_plan = sums.main.plan if sums.main else None
        return arrays, sums.metrics(left_out=len(uploads) - len(usable))

    def _screened(self, uploads: Sequence[Upload], weight_key: str | None) -> list[Upload]:
        def weigh(metrics: Mapping[str, Any]) -> Any:
            try:
                return self._weights(metrics) if self._weights else metrics[str(weight_key)]
            except KeyError as key:
                cure = "" if self._weights else " (weights= can name another)"
                raise Malformed(f"its weight, the metric {key}, is missing{cure}") from None

        screen(uploads, self.model, weigh if weight_key else None, self._has_model_layout)
        usable = [upload for upload in uploads if upload.fault is None]
        if usable:
            self._trained = True
            self._has_model_layout |= shapes(usable[0].records[MODEL]) == shapes(self.model)
        elif uploads and not self._trained and all(isinstance(u.fault, Malformed) for u in uploads):
            raise ValueError(
                "no reply can be summed over the air, so the model would never train. All clients "
                "must reply with arrays of the same keys and shapes, and a weight. The first reply "
                f"is from {uploads[0].name}, and {uploads[0].fault}"
            )
        return usable

    def _sent_ahead(
        self, sums: Sums, example: Upload, hook: inspection.Hook, ahead: bool
    ) -> dict[str, Arrays]:
        """Send the records that Flower's averaging will not see, and return them as received."""
        further = [] if hook.calls_averaging or example.weight is None else list(example.records)
        names = list(example.records) if ahead else [name for name in further if name != MODEL]
        if names and self._weights is None:
            what = "the replies" if ahead else f"the records {names}"
            self._warn_once(
                f"airfl cannot see how the strategy averages {what}, so the radio weights them by "
                f"their number of examples. If it drops or reweights clients, {_CURE}"
            )
        received = {name: sums.of_record(name) for name in names}
        return {} if self.uplink.is_exact and self._weights is None else received

    def _checked(
        self, arrays: Arrays, sums: Sums, strategy: Any, ahead: bool, own_weights: bool
    ) -> Arrays:
        """Return the strategy's model, once it is known to come from what the radio carried."""
        if not sums.main and not self._is_new(arrays):
            return arrays
        if not ahead:
            arrays = self._through_radio(arrays, sums, own_weights)
        main = sums.main
        assert main is not None
        self._check_deltas(arrays, sums, main)
        if not inspection.adds_privacy_noise(strategy):
            arrays = repair.repaired(arrays, self.model, main, self.uplink.is_exact, ahead)
        elif whole := [key for key, mean in main.average.items() if mean.dtype.kind in "biu"]:
            raise TypeError(
                f"airfl keeps arrays such as {whole[0]!r} whole numbers, which would round away "
                "the privacy noise: put the DP wrapper outside airfl's wrapper, and send floats"
            )
        repair.check_finite(arrays, self.model)
        return arrays

    def _through_radio(self, arrays: Arrays, sums: Sums, own_weights: bool) -> Arrays:
        """Catch a strategy that could have used Flower's averaging, and took its own average."""
        skipped = not any(d.base.keys() & arrays.keys() for d in sums.deliveries)
        if skipped and not own_weights:
            sums.of_record(MODEL)
        main = sums.main
        if main and _is_exact_mean(arrays, main, skipped):
            self._averages_itself = True
            arrays = arrays | main.average
        elif skipped:
            raise RuntimeError(
                "the strategy made a new model without Flower's averaging, so the round did not "
                f"pass the radio. If it averages the replies itself, {_CURE}"
            )
        if count := sums.unsent_arrays():
            self._warn_once(
                f"{count} of the replies' arrays did not reach Flower's averaging, so airfl counts "
                f"them in side_bits, as sent exactly. If the strategy averages them itself, {_CURE}"
            )
        return arrays

    def _check_deltas(self, arrays: Arrays, sums: Sums, main: Delivery) -> None:
        if sums.took_for_deltas and not main.of_model:
            self._warn_once(
                "what the strategy averages looks like deltas or gradients, not weights, so airfl "
                "sends it as it is, without subtracting the model. Say so with send='deltas'"
            )
        elif main.of_model and main.routes.air and not self.uplink.is_exact:
            key = max(main.routes.air, key=lambda key: main.base[key].size)
            mean, new = main.average[key], arrays.get(key, np.empty(0))
            if new.shape == mean.shape and reference.added_to_model(new, mean, main.base[key]):
                raise ValueError(
                    "the strategy adds the replies' average to the model, so they are deltas or "
                    "gradients, and the radio must not subtract the model: pass send='deltas'"
                )

    def _is_new(self, arrays: Arrays) -> bool:
        return arrays.keys() != self.model.keys() or not all(
            np.array_equal(array, self.model[key], equal_nan=True) for key, array in arrays.items()
        )

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            logger.warning("%s", message)


def _is_exact_mean(arrays: Arrays, main: Delivery, skipped: bool) -> bool:
    """Return whether `arrays` are the true average in `main`, rather than the received one."""
    keys = sorted(main.routes.air, key=lambda key: main.base[key].size, reverse=True)
    if not skipped and (not keys or np.array_equal(arrays.get(keys[0], ()), main.average[keys[0]])):
        return False
    visible = skipped
    for key in keys + main.routes.exact:
        if key not in arrays:
            return False
        exact, terms = routing.exact_mean(key, main.senders), len(main.senders)
        scale = float(np.abs(main.senders[0].arrays[key]).max(initial=0))
        if not repair.differ_by_rounding(arrays[key], exact, terms, scale):
            return False
        visible |= not repair.differ_by_rounding(main.average[key], exact, 16 * terms, scale)
    return visible
