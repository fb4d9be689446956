"""The sums of one round: which arrays go together, and what each is measured from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from airfl.flower import heuristics, routing
from airfl.flower.arrays import Arrays, floating_dtype
from airfl.flower.cohort import Cohort, ReplyCohort
from airfl.flower.metrics import SumReport
from airfl.flower.notices import RoundLost
from airfl.flower.routing import Routes
from airfl.flower.uplink import Delivery, Uplink

_DELTA_MARGIN = 4  # 6 dB: below it, replies that are merely far from the model stay updates


@dataclass(frozen=True)
class Origin:
    """How the arrays of an average relate to the model."""

    start: Arrays  # for each key, what a client's array is measured from
    names: dict[str, str]  # the model's array that a key stands for, if any
    of_model: bool  # `start` is the model's, and not zeros

    @classmethod
    def of(cls, arrays: Arrays, model: Arrays, names: dict[str, str], of_model: bool) -> "Origin":
        """Return the origin of arrays like `arrays`, of which `names` continue the model's."""
        start = {}
        for key, array in arrays.items():
            if key not in names:
                start[key] = np.zeros(array.shape, floating_dtype(array))
                continue
            counterpart = heuristics.corner(model[names[key]], array)
            start[key] = counterpart if of_model else np.zeros_like(counterpart)
        return cls(start, names, of_model)


class RoundAggregation:
    """Sends a round's averages. Randomness depends on the seed, `number` and their order alone.

    `exact` and each set in `apart` hold keys of `model`.

    Attributes
    ----------
    deliveries : list of Delivery
        The sums so far.
    took_for_deltas : bool
        Whether some arrays were sent as they are, because they did not look like weights.
    lost_clients : int
        Those in groups whose sum failed.
    """

    def __init__(
        self,
        uplink: Uplink,
        number: int,
        model: Arrays,
        exact: set[str],
        apart: Sequence[set[str]] = (),
    ) -> None:
        self.uplink = uplink
        self.number = number
        self.model = model
        self._exact = exact
        self._apart = apart
        self._statistics = routing.running_statistics(model)
        self.restart()

    def restart(self) -> None:
        """Forget the sums so far, so that the round can be tried again."""
        self.deliveries: list[Delivery] = []
        self.took_for_deltas = False
        self.lost_clients = 0
        self.begin_group(0)

    def begin_group(self, group: int) -> None:
        """Let the next sums be those of another group of clients, with draws of their own."""
        self._group = group
        self._has_model_sum = False
        self._further_sums = 0

    def continue_after(self, sums: int) -> None:
        """Number the next sum as if this round had had so many before."""
        self._has_model_sum = sums > 0
        self._further_sums = max(sums - 1, 0)

    @property
    def may_overwrite(self) -> bool:
        """Whether the clients' arrays may be overwritten, since one sum reads them only once."""
        return not self._apart and self.uplink.send != "weights"

    @property
    def reports(self) -> list[SumReport]:
        """What each sum so far cost, and its error."""
        return [delivery.report for delivery in self.deliveries]

    def send_replies(self, cohort: ReplyCohort, is_further: bool = False) -> Arrays:
        """Return the received average of replies, whose relation to the model has to be inferred.

        `is_further` says that they are not the model's at all, as control variates are not.
        """
        first = cohort.arrays[0]
        names = {} if is_further else heuristics.counterparts(first, self.model)
        origin = Origin.of(first, self.model, names, of_model=self.uplink.send != "deltas")
        if origin.of_model and not self.uplink.is_private:
            has_weights = any(report.of_model for report in self.reports)
            margin = 1 if has_weights else _DELTA_MARGIN
            counterparts = {key: origin.start[key] for key in names}
            if heuristics.look_like_deltas(first, counterparts, margin):
                origin = Origin.of(first, self.model, names, of_model=False)
                self.took_for_deltas = True
        return self.send(cohort, origin)

    def send(self, cohort: Cohort, origin: Origin) -> Arrays:
        """Return the received average. Raise `RoundLost` if it cannot be used."""
        # Each entry of `apart` has a scale of its own, and so have arrays that the model lacks.
        parts: dict[int, Arrays] = {}
        for key, array in origin.start.items():
            parts.setdefault(self._part_of(origin.names.get(key)), {})[key] = array
        average: Arrays = {}
        for _, start in sorted(parts.items()):
            names = {key: origin.names[key] for key in start if key in origin.names}
            average |= self._send_part(
                cohort, Origin(start, names, origin.of_model and bool(names))
            )
        return {key: average[key] for key in origin.start}

    def send_reliably(self, cohort: Cohort, bits: int) -> None:
        """Count `bits` that each client sends outside the superposition."""
        routes = Routes(report_bits=0, array_bits=bits)
        self._deliver(cohort, routes, Origin({}, {}, of_model=False))

    def _part_of(self, name: str | None) -> int:
        if name is None:
            return len(self._apart)
        for place, names in enumerate(self._apart):
            if name in names:
                return place
        return -1

    def _send_part(self, cohort: Cohort, origin: Origin) -> Arrays:
        exact = {key for key, name in origin.names.items() if name in self._exact}
        statistics = {
            key: self._statistics[name]
            for key, name in origin.names.items()
            if name in self._statistics
        }
        route = routing.private_route if self.uplink.is_private else routing.route
        routes = route(origin.start, cohort, exact, statistics)
        if not origin.of_model:  # a change of a variance may well be negative
            routes.non_negative = []
        return self._deliver(cohort, routes, origin)

    def _deliver(self, cohort: Cohort, routes: Routes, origin: Origin) -> Arrays:
        # Sum 0 is the model's, even where further arrays were sent before it.
        if origin.names and not self._has_model_sum:
            self._has_model_sum = True
            part = 0
        else:
            self._further_sums += 1
            part = self._further_sums
        clients = [participant.client for participant in cohort.participants]
        report = SumReport(part, self._group, clients, origin.of_model, bool(origin.names))
        delivery = Delivery(cohort, routes, origin.start, origin.names, self.number, report)
        self.uplink.deliver(delivery)
        self.deliveries.append(delivery)
        if delivery.failure:
            raise RoundLost(delivery.failure)
        return delivery.average
