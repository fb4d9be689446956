"""`Job`, one local training, and the `Trainer` that runs a protocol's jobs."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from airfl.flower.attacks import Cheat
from airfl.lab.protocol.flat_model import FlatModel
from airfl.lab.seeding import Stream, stream
from airfl.lab.training.clock import Clock
from airfl.lab.training.local import Clients
from airfl.lab.training.uploads import Tensors, Uploads
from airfl.scaling.values import ClientValues
from airfl.sums.privacy import Privacy, Unproved
from airfl.theory.privacy import gaussian_epsilon


@dataclass(eq=False)
class Job:
    """One client's local training. It may be kept in `net.state` for a later round.

    Attributes
    ----------
    client : int
    weight : float
        The client's number of examples.
    round : int
        The round in which it started.
    done_at : float
        When it ends, in seconds on the run's clock.
    """

    client: int
    weight: float
    round: int
    done_at: float
    _update: Tensor = field(repr=False)
    _statistics: Tensors = field(repr=False)  # that it changed, such as BatchNorm's
    _trainer: "Trainer" = field(repr=False)
    _is_collected: bool = field(default=False, repr=False)

    @property
    def update(self) -> Tensor:
        """The trained weights less those that it started from, (n,).

        Nobody has it before `done_at`, so reading it earlier moves the clock there.
        """
        if not self._is_collected:
            self._is_collected = True
            self._trainer.collect(self.done_at, self.weight, self._statistics)
        return self._update


@dataclass
class RoundOfTraining:
    """What the jobs of one round leave, beside their updates."""

    number: int
    proximal_mu: float
    times_trained: Counter[int] = field(default_factory=Counter)  # by client
    reports: list[dict[str, Any]] = field(default_factory=list)  # of the jobs that stayed finite
    left_out: int = 0
    # Of the jobs whose updates were first read in this round: their weight, and for arrays such as
    # BatchNorm's statistics, Σ weight·(local − global).
    collected_weight: float = 0.0
    statistics: Tensors = field(default_factory=dict)


class Trainer:
    """Runs local training for a protocol.

    Attributes
    ----------
    reports, cheats : dict
        By client: the metrics of its latest job, and how it breaks the radio's rules, if it does.
    jobs_done : Counter
        By client, over the whole run.
    """

    def __init__(
        self,
        clients: Clients,
        flat: FlatModel,
        clock: Clock,
        privacy: Privacy | None,
        seed: int,
        on_trained: Callable[[int, Uploads], None],
    ) -> None:
        """`privacy` is what each client applies to its own update."""
        self._clients = clients
        self._flat = flat
        self._clock = clock
        self._privacy = privacy
        self._seed = seed
        self._on_trained = on_trained
        self.reports: dict[Hashable, dict[str, Any]] = {}
        self.cheats: dict[Hashable, Cheat] = {}
        self.jobs_done: Counter[int] = Counter()
        self.round = RoundOfTraining(0, 0.0)

    def train(self, clients: Sequence[int], starts: Sequence[Tensor]) -> list[Job]:
        """Train each client from its start. A job whose update is not finite is left out."""
        together: dict[tuple[int, int], list[int]] = defaultdict(list)  # rows that begin alike
        for row, (client, start) in enumerate(zip(clients, starts, strict=True)):
            together[id(start), self.round.times_trained[client]].append(row)
        jobs: dict[int, Job] = {}
        for (_, repeat), rows in together.items():
            jobs |= self._train_together([clients[row] for row in rows], starts[rows[0]], repeat)
        return [jobs[client] for client in clients if client in jobs]

    @property
    def epsilon(self) -> float | None:
        """The ε of the client that has trained most, where each hides its own updates."""
        if self._privacy is None:
            return None
        mu = math.sqrt(max(self.jobs_done.values(), default=0)) / self._privacy.multiplier
        return gaussian_epsilon(mu, self._privacy.delta)

    def collect(self, done_at: float, weight: float, statistics: Tensors) -> None:
        """Wait for a job, and take in the statistics that it changed."""
        self._clock.reach(done_at)
        played = self.round
        played.collected_weight += weight
        for key, local in statistics.items():
            change = weight * (local.double() - self._flat.others[key].double())
            played.statistics[key] = played.statistics.get(key, 0) + change

    def end_round(self) -> None:
        """Give the global model the mean statistics of the jobs that were collected."""
        for key, change in self.round.statistics.items():
            old = self._flat.others[key]
            mean = old + change / self.round.collected_weight
            self._flat.others[key] = (mean if old.is_floating_point() else mean.round()).to(old)

    def _train_together(self, clients: list[int], start: Tensor, repeat: int) -> dict[int, Job]:
        played = self.round
        arrays = self._flat.unflattened(start)
        uploads = self._clients.uploads_from(
            arrays, clients, played.number, played.proximal_mu, repeat
        )
        if uploads.further:
            raise ValueError("a protocol decides what is sent, so its client cannot use turn.send")
        if not played.times_trained and len(clients) > 1:  # one client alone makes no sum
            self._on_trained(played.number, uploads)
        updates = self._flat.updates(uploads.room.stacks, start)
        is_finite = ClientValues.of(updates).bounds.isfinite().all(dim=1).tolist()

        jobs = {}
        for client in clients:
            row = uploads.row_of[client]
            played.times_trained[client] += 1
            done_at = self._clock.start_training(client, played.number, repeat)
            if not is_finite[row]:
                played.left_out += 1
                continue
            report = uploads.reports[client]
            played.reports.append(report)
            self.reports[client] = report
            self.jobs_done[client] += 1
            update = self._privatized(updates[row], client, repeat)
            weight = report["num-examples"]
            statistics = self._changed_statistics(uploads, row)
            jobs[client] = Job(client, weight, played.number, done_at, update, statistics, self)
        self.cheats.update(uploads.cheats.items())
        return jobs

    def _changed_statistics(self, uploads: Uploads, row: int) -> Tensors:
        """Return the arrays beside the trainable weights that a client's training has changed."""
        changed = {}
        for key, before in self._flat.others.items():
            local = uploads.room.stacks[key][row]
            if not torch.equal(local, before):
                changed[key] = local.clone()
        if changed and self._privacy:
            raise Unproved(f"array {next(iter(changed))!r} would be sent exactly, with no noise")
        return changed

    def _privatized(self, update: Tensor, client: int, repeat: int) -> Tensor:
        """Return the update, clipped and with the client's own noise if `privacy` asks for that."""
        if self._privacy is None:
            return update
        seed = stream(self._seed, Stream.PRIVACY, self.round.number, client, repeat)
        generator = torch.Generator(update.device).manual_seed(seed)
        clipped = self._privacy.clipped(ClientValues.of(update[None]))
        weight = torch.ones(1, dtype=torch.float64, device="cpu")
        return self._privacy.noised(clipped, weight, generator).row(0)
