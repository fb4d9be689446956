"""One round over the air, on plain arrays: the part that both of Flower's APIs share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from airfl import _checks, _inputs
from airfl.aggregation import aggregate_values
from airfl.channel import Channel
from airfl.channel.link import capacity
from airfl.flower import routing
from airfl.flower.arrays import Arrays
from airfl.flower.flattening import Flattener
from airfl.flower.screening import Upload, logger
from airfl.result import Result
from airfl.scaling import Scaling, Whiten
from airfl.schemes import Ideal, Scheme

SENDS = ("updates", "weights")


@dataclass(frozen=True)
class Outcome:
    """What the server received. `average` is None when the model has to stay as it was."""

    average: Arrays | None
    metrics: dict[str, float]
    routes: routing.Routes | None = None


class Uplink:
    """Turns a round's uploads into the weighted average that the radio delivers."""

    def __init__(
        self,
        scheme: Scheme,
        channel: Channel,
        scaling: Scaling | None,
        seed: int,
        exact: Sequence[str | int] | str,
        send: str,
    ) -> None:
        self.scheme, self.channel = scheme, channel
        self.scaling = Whiten() if scaling is None else scaling
        _inputs.check_settings(scheme, channel, self.scaling)
        self._seed = _checks.whole("seed", seed, 0, _checks.MAX_SEED)
        self._patterns = [exact] if isinstance(exact, str) else [str(name) for name in exact]
        self._send = _checks.choice("send", send, SENDS)
        self._model: Arrays | None = None
        self._exact: set[str] = set()
        self._ever_changed: set[str] = set()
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

    def begin(self, model: Arrays) -> None:
        """Remember the global arrays of the round that is about to start."""
        if not model:
            raise ValueError("the global model has no arrays: pass the initial arrays to Flower")
        for key, array in model.items():
            if array.dtype.kind not in "biufc":
                raise TypeError(f"array {key!r} must be numeric to be averaged (got {array.dtype})")
        self._exact, self._model = routing.named(model, self._patterns), model

    def receive(self, server_round: int, uploads: Sequence[Upload], left_out: int) -> Outcome:
        """Aggregate screened uploads. Randomness depends on the seed and the round alone."""
        senders = [upload for upload in uploads if upload.weight > 0]
        metrics: dict[str, float] = {
            "nmse": math.nan,
            **dict.fromkeys(("channel_uses", "side_bits", "lost_values"), 0),
            **dict.fromkeys(("power", "transmit_power", "silent_share"), 0.0),
            **dict.fromkeys(("airtime_s", "side_airtime_s"), 0.0),
            "received_snr_db": self.channel.snr_db,
            "clients": len(senders),
            "left_out": left_out,
        }
        self.last_plan = None
        if not senders:
            cause = "the total weight is zero" if uploads else "there is no usable reply"
            return _skip(server_round, cause, metrics)

        routes = routing.route(self.model, senders, self._exact)
        average = dict(self.model)
        average |= {key: routing.exact_mean(key, senders) for key in routes.exact}
        average |= {key: routing.integer_mean(key, senders) for key in routes.integer}
        if not isinstance(self.scheme, Ideal):
            metrics["side_bits"] = routes.side_bits * len(senders)
        metrics["nmse"], failure = 0.0, None
        with np.errstate(over="ignore", invalid="ignore"):  # overflow is reported below
            if routes.air:
                failure = self._fly(server_round, senders, routes, average, metrics)
            average = self._in_model_dtypes(average)
        rate = capacity(metrics["received_snr_db"]) * self.channel.symbol_rate
        metrics["side_airtime_s"] = metrics["side_bits"] / rate
        if not failure and not all(
            np.isfinite(average[k]).all() for k in routes.air + routes.exact
        ):
            failure = "the aggregate overflows the model's dtype"
        if failure:
            return _skip(server_round, failure, metrics)
        self._ever_changed.update(routes.air, routes.exact, routes.integer)
        return Outcome(average, metrics, routes)

    def settle(self, proposed: Arrays, outcome: Outcome) -> Arrays:
        """Return the wrapped strategy's new model, with the arrays that it mishandles put right.

        Averaging rounds frozen arrays and turns integers into floats, and a server optimizer can
        drive a variance below zero.
        """
        assert outcome.average is not None and outcome.routes is not None
        settled, known = dict(proposed), routing.statistics(self.model)
        for key in self.model.keys() & proposed.keys():
            before = self.model[key]
            if proposed[key].shape != before.shape:
                continue
            integer = before.dtype.kind in "biu" or key in outcome.routes.integer
            if integer or key not in self._ever_changed:
                settled[key] = outcome.average[key]
                continue
            settled[key] = proposed[key].astype(before.dtype, copy=False)
            # A mere guess at a variance must not make Ideal differ from plain Flower.
            if key in outcome.routes.non_negative and (known or not isinstance(self.scheme, Ideal)):
                settled[key] = np.where(settled[key] < 0, before, settled[key])
        return settled

    def _fly(
        self,
        server_round: int,
        senders: Sequence[Upload],
        routes: routing.Routes,
        average: Arrays,
        metrics: dict[str, float],
    ) -> str | None:
        """Fill in `average` and `metrics` for the arrays that go over the air, or say why not."""
        flattener = Flattener(self.model, routes.air)
        clients = [upload.arrays for upload in senders]
        weights = torch.tensor([upload.weight for upload in senders], dtype=torch.float64)
        weights /= weights.sum()
        updates = flattener.rows(clients, minus_model=True)
        if not updates.bounds.isfinite().all():
            return "an update overflows the model's dtype"
        if isinstance(self.scheme, Ideal):
            exact = flattener.split(updates.weighted_sum(weights).numpy())
            average |= {key: self.model[key] + update for key, update in exact.items()}
            return None

        whole = self._send == "weights"
        values = flattener.rows(clients, minus_model=False) if whole else updates
        seed = np.random.SeedSequence(self._seed, spawn_key=(server_round,))
        channel = self._channel_of(senders)
        result = aggregate_values(values, self.scheme, channel, weights, self.scaling, seed)
        self.last_plan = result.plan
        _add_costs(metrics, result)
        if whole and result.lost_values:
            metrics["nmse"] = math.nan
            return "a block was lost, and with send='weights' its values would become zero"

        for key, step in flattener.split(result.value.numpy()).items():
            if whole:
                step -= self.model[key]
            if key in routes.non_negative:
                step[self.model[key] + step < 0] = 0
            average[key] = self.model[key] + step
        metrics["nmse"] = _nmse(result.value, updates.weighted_sum(weights))
        return "fading kept every client silent" if result.lost_values >= values.size else None

    def _channel_of(self, senders: Sequence[Upload]) -> Channel:
        """Return the channel with the path losses of this round's clients."""
        losses = self.channel.path_loss_db
        if losses is None:
            return self.channel
        own = []
        for upload in senders:
            if upload.partition is None or upload.partition >= len(losses):
                raise ValueError(
                    "with path_loss_db, each client must report a 'partition-id' metric from 0 to "
                    f"{len(losses) - 1} that says which loss is its own (got {upload.partition})"
                )
            own.append(losses[upload.partition])
        return replace(self.channel, path_loss_db=tuple(own))

    def _in_model_dtypes(self, arrays: Arrays) -> Arrays:
        return {key: np.asarray(array, self.model[key].dtype) for key, array in arrays.items()}


def merge_metrics(theirs: Any, ours: dict[str, float]) -> dict[str, Any]:
    """Add the radio's metrics. A client's metric of the same name moves to `client_<name>`."""
    kept = {f"client_{key}" if key in ours else key: item for key, item in (theirs or {}).items()}
    return kept | ours


def _nmse(estimate: torch.Tensor, exact: torch.Tensor) -> float:
    """Return the error over the energy of `exact`, which is overwritten to save memory."""
    energy = float(exact @ exact)
    for part, piece in zip(exact.split(2**16), estimate.split(2**16), strict=True):
        part -= piece
    error = float(exact @ exact)
    return error / energy if energy else math.inf if error else 0.0


def _add_costs(metrics: dict[str, float], result: Result) -> None:
    metrics["side_bits"] += result.side_bits
    metrics.update(
        channel_uses=result.channel_uses,
        power=float(result.power.max()),
        transmit_power=float(result.transmit_power.max()),
        silent_share=float(result.silent_share.mean()),
        lost_values=result.lost_values,
        airtime_s=result.airtime_s,
        received_snr_db=result.snr_db,
    )


def _skip(server_round: int, cause: str, metrics: dict[str, float]) -> Outcome:
    logger.warning("airfl keeps the model as it was in round %d: %s", server_round, cause)
    return Outcome(None, metrics)
