"""`Books`: what a protocol's sums and broadcasts cost, and how far off they were."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from statistics import fmean, median
from typing import Any

import torch

from airfl.channel.context import Account, History
from airfl.flower import metrics
from airfl.flower.metrics import ErrorSums, Metrics
from airfl.network.requests import Request
from airfl.sums.result import Result


@dataclass
class _RoundBooks:
    of_sums: list[Metrics] = field(default_factory=list)
    of_broadcasts: list[Metrics] = field(default_factory=list)
    sum_errors: list[ErrorSums] = field(default_factory=list)
    broadcast_errors: list[ErrorSums] = field(default_factory=list)
    plans: Counter[Hashable] = field(default_factory=Counter)


class Books:
    """Each round's radio metrics, as Flower's round has them, and each node's running account."""

    def __init__(self, is_exact: bool, takes_turns: bool) -> None:
        self.history = History()
        self._is_exact = is_exact
        self._takes_turns = takes_turns
        self._round = _RoundBooks()

    def begin_round(self, number: int) -> None:
        """Start the books of round `number`."""
        self.history.begin(number)
        self._round = _RoundBooks()

    def enter(
        self, requests: Sequence[Request], results: Sequence[Result], is_broadcast: bool = False
    ) -> None:
        """Enter the sums, or the one broadcast, that were on the air together."""
        books = self._round
        errors = books.broadcast_errors if is_broadcast else books.sum_errors
        costs = books.of_broadcasts if is_broadcast else books.of_sums
        shares = [result.channel_uses for result in results]
        self.history.channel_uses += sum(shares)
        # Sums at once have shared the longest one's time, but each was on the air for its own.
        stretch = 1.0
        if any(shares) and not (is_broadcast or self._takes_turns):
            stretch = sum(shares) / max(shares)
        for request, result in zip(requests, results, strict=True):
            if not request.active_senders:
                continue
            costs.append(metrics.of_result(result))
            books.plans.update(result.plans)
            errors.append(self._error_sums(request, result))
            self._charge(request, result, result.channel_uses * stretch)

    def metrics(self, snr_db: float, watts: float | None) -> Metrics:
        """Return the round's metrics. `nmse` and `gain` are those of all its sums as one."""
        books, history = self._round, self.history
        parts: list[Metrics] = []
        if books.sum_errors:
            parts.append(metrics.of_errors(books.sum_errors))
        if books.broadcast_errors:
            parts.append({"broadcast_nmse": metrics.of_errors(books.broadcast_errors)["nmse"]})
        # Of a metric that is no cost, the first part that has it stands. These describe the sums.
        described = books.of_sums or books.of_broadcasts
        if described:
            silent_share = fmean(costs["silent_share"] for costs in described)
            snr = median(costs["received_snr_db"] for costs in described)
            parts.append({"silent_share": silent_share, "received_snr_db": snr})
        parts += books.of_sums + books.of_broadcasts
        parts.append({"received_snr_db": snr_db})  # stands only if no sum has one
        mean_powers = map(history.mean_power, history.accounts)
        parts.append({"long_term_power": max(mean_powers, default=0.0)})
        joined = metrics.joined(parts)
        if watts:
            joined["joules"] = joined["energy"] * watts
        return joined

    @property
    def plan(self) -> Any:
        """The scheme's settings that carried the most values in this round."""
        return next((plan for plan, _ in self._round.plans.most_common(1)), None)

    def _error_sums(self, request: Request, result: Result) -> ErrorSums:
        if self._is_exact:
            return ErrorSums(1.0, 0.0, 0.0)
        exact = request.values.weighted_sum(request.weights, rounded=True)
        return metrics.error_sums(torch.as_tensor(result.value).flatten().to(exact), exact)

    def _charge(self, request: Request, result: Result, uses: float) -> None:
        """Add to each sender's account. It was on the air for `uses` channel uses."""
        accounts, number = self.history.accounts, self.history.round
        columns = (result.energy, result.transmit_power, result.silent_share, request.weights)
        rows = zip(request.senders, *(column.tolist() for column in columns), strict=True)
        for node, energy, power, silent_share, weight in rows:
            if weight:
                spoke = silent_share < 1 and uses > 0
                account = accounts.get(node, Account())
                accounts[node] = account.plus(energy, power * uses, number if spoke else None)
