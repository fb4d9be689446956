"""One training run: a real ClientApp and `strategy.start()` on the in-process Grid."""

import gc
import io
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid

from airfl.flower import OverTheAir
from airfl.flower.inspection import has_own_start
from airfl.lab import files
from airfl.lab.data.dataset import Dataset
from airfl.lab.seeding import seeded_globally
from airfl.lab.settings import catalog
from airfl.lab.settings.config import Config, Run
from airfl.lab.settings.fields import BY_CLIENT, FILES
from airfl.lab.settings.importing import resolve
from airfl.lab.training.client import build_client
from airfl.lab.training.federation import LabGrid, WithFurther
from airfl.lab.training.local import Clients
from airfl.lab.training.strategies import STRATEGIES, build_strategy
from airfl.lab.training.task import Task
from airfl.sums.cheating import AMPLITUDE, CLAIMED_SIZE

Row = dict[str, Any]

DIVERGED_LOSS = 1e6

_NO_METRICS = ("partition-id", AMPLITUDE, CLAIMED_SIZE)
_UNTESTED = dict.fromkeys(("accuracy", "loss", "worst_accuracy"), math.nan)


class Trained(NamedTuple):
    """A row a round, and the last model as a saved state dict if it was asked for."""

    rows: list[Row]
    model: bytes | None


class _Diverged(Exception):
    """Ends `strategy.start()` early."""


class _Recording(OverTheAir):
    """Keeps each round's metrics where the evaluation that follows can read them."""

    latest_metrics: Row | None = None
    clients: Clients | None = None

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        config["server-round"] = server_round  # which a strategy of the user's may not send
        return super().configure_train(server_round, arrays, config, grid)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        arrays, metrics = super().aggregate_train(server_round, replies)
        self.latest_metrics = {k: v for k, v in (metrics or {}).items() if k not in _NO_METRICS}
        if arrays is not None and self.clients and isinstance(own := self.strategy, WithFurther):
            arrays = self.clients.receive(arrays, own.averages, own.examples, server_round)
        return arrays, metrics


def train_run(
    config: Config,
    run: Run,
    data: Dataset,
    keep_model: bool = False,
    on_round: Callable[[], None] = lambda: None,
) -> Trained:
    """Train under a config that has no axes.

    A run has diverged when its test loss is not finite or passes `DIVERGED_LOSS` (for regression,
    times the labels' mean square), or when no client's model is finite. It stops there, and all of
    its rows say so.
    """
    rows: list[Row] = []
    model = ArrayRecord()
    ceiling = DIVERGED_LOSS * (1 + data.regression * float(data.y_test.double().square().mean()))

    def record(server_round: int, arrays: ArrayRecord) -> None:
        nonlocal model
        if server_round == 0:
            return
        model = arrays
        row: Row = {"scheme": run.label, "snr_db": run.snr_db, "seed": run.seed}
        latest = strategy.latest_metrics or {}
        lost = latest.get("left_out") and not latest["clients"]
        due = lost or server_round == config.rounds or server_round % config.evaluate_every == 0
        row |= {
            "round": server_round,
            **(task.evaluate(server_round, arrays) if due else _UNTESTED),
        }
        taken = {*row, "plan", "status", "outdated", BY_CLIENT, FILES}
        if not strategy.aggregator.radio.channel.watts:  # the report would take it for the radio's
            taken.add("joules")
        row |= {f"train_{key}" if key in taken else key: value for key, value in latest.items()}
        rows.append(row | {"plan": str(strategy.last_plan or "")})
        on_round()
        if lost or (due and not row["loss"] <= ceiling):
            raise _Diverged

    status = "ok"
    with isolated(config, run.seed), files.watched() as read:
        task = Task(config, run.seed, data)
        # Under privacy all arrays get noise, but for those that are known to stay as they are.
        strategy = strategy_of(config, run, task.clients.untrained() if config.privacy else ())
        grid, strategy.clients = LabGrid(task, config.clients, strategy.strategy), task.clients
        try:
            strategy.start(grid, task.initial_arrays, config.rounds, evaluate_fn=record)
        except _Diverged:
            status = "diverged"
    saved = io.BytesIO()
    if keep_model:
        torch.save(model.to_torch_state_dict(), saved)
    rows = [row | {"status": status} for row in rows]
    spending = strategy.aggregator.spending() if not strategy.aggregator.radio.is_ideal else {}
    rows[-1][BY_CLIENT] = [{"client": client, **own} for client, own in sorted(spending.items())]
    if read:
        rows[-1][FILES] = files.digests(read)
    return Trained(rows, saved.getvalue() or None)


def strategy_of(config: Config, run: Run, exact: Sequence[str] = ()) -> _Recording:
    """Return the run's strategy, wrapped in its radio."""
    strategy = build_strategy(config)
    is_plain = config.strategy in ("fedavg", "fedprox") or config.strategy not in list(STRATEGIES)
    if not (is_plain or build_client(config.client).sends_model):
        raise ValueError("it acts on the model, and this client sends none")
    if config.client and has_own_start(strategy):
        raise ValueError("it has a start() of its own, which cannot be combined with `client`")
    return _Recording(
        WithFurther(strategy) if config.client else strategy,
        config.built(run.label),
        config.built_channel(run.snr_db, run.seed),
        compression=config.built_compression(run.label),
        scaling=catalog.SCALINGS[config.scaling],
        seed=run.seed,
        send=config.send,
        weights=resolve("weights", config.weights, {}),
        exact=exact,
        groups=config.groups,
        privacy=config.built_privacy(),
    )


@contextmanager
def isolated(config: Config, seed: int) -> Iterator[None]:
    """Set the process-wide state that a run depends on, and put it back afterwards.

    Flower samples clients with Python's global generator, and the number of threads decides the
    order of floating-point sums. What Flower would log is in the rows; airfl's own warnings about
    a user's strategy are not, and stay.
    """
    flower, ours = logging.getLogger("flwr"), logging.getLogger("flwr.airfl")
    levels, threads = (flower.level, ours.level), torch.get_num_threads()
    flower.setLevel(logging.ERROR)
    ours.setLevel(logging.ERROR if config.strategy in list(STRATEGIES) else logging.WARNING)
    torch.set_num_threads(config.threads)
    # A round makes many small objects, and each full collection would walk all of torch's too.
    thaws = not gc.get_freeze_count()
    gc.freeze()
    try:
        with seeded_globally(seed):
            yield
    finally:
        if thaws:
            gc.unfreeze()
        flower.setLevel(levels[0])
        ours.setLevel(levels[1])
        torch.set_num_threads(threads)
