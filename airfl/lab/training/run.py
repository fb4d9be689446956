"""One training run: a real ClientApp and `strategy.start()` on the in-process Grid."""

import logging
import math
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from flwr.app import ArrayRecord, Message, MetricRecord
from flwr.serverapp import strategy as flower_strategies

from airfl.flower import InProcessGrid, OverTheAir
from airfl.lab.data.dataset import Dataset
from airfl.lab.settings import catalog
from airfl.lab.settings.config import Config, Run
from airfl.lab.training.task import Task

Row = dict[str, Any]

DIVERGED_LOSS = 1e6


class _Diverged(Exception):
    """Ends `strategy.start()` early."""


class _Recording(OverTheAir):
    """Keeps each round's metrics where the evaluation that follows can read them."""

    metrics: Row

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        arrays, metrics = super().aggregate_train(server_round, replies)
        self.metrics = {k: v for k, v in (metrics or {}).items() if k != "partition-id"}
        return arrays, metrics


def train_run(
    config: Config, run: Run, data: Dataset, on_round: Callable[[], None] = lambda: None
) -> list[Row]:
    """Train, and return a row a round.

    A run has diverged when its test loss is not finite or passes `DIVERGED_LOSS`, or when no
    client's model is finite. It stops there, and all of its rows say so.
    """
    rows: list[Row] = []

    def record(server_round: int, arrays: ArrayRecord) -> None:
        if server_round == 0:
            return
        scores = dict(task.evaluate(server_round, arrays))
        row: Row = {"scheme": run.label, "snr_db": run.snr_db, "seed": run.seed}
        row |= {"round": server_round, **scores, **strategy.metrics}
        rows.append(row | {"plan": str(strategy.last_plan or "")})
        on_round()
        if math.isnan(row["loss"]) or row["loss"] > DIVERGED_LOSS or not row["clients"]:
            raise _Diverged

    status = "ok"
    with isolated(config, run.seed):
        task, strategy = Task(config, run.seed, data), _strategy(config, run)
        grid = InProcessGrid(task.client_app(), config.clients, raise_errors=True)
        try:
            strategy.start(grid, task.initial_arrays, config.rounds, evaluate_fn=record)
        except _Diverged:
            status = "diverged"
    return [row | {"status": status} for row in rows]


def _strategy(config: Config, run: Run) -> _Recording:
    inner = getattr(flower_strategies, catalog.STRATEGIES[config.strategy][0])(
        fraction_train=config.participation,
        fraction_evaluate=0.0,
        min_train_nodes=max(1, round(config.participation * config.clients)),
        min_available_nodes=config.clients,
        **config.strategy_options,
    )
    return _Recording(
        inner,
        config.built(run.label),
        catalog.build_channel(config.channel, run.snr_db),
        scaling=catalog.SCALINGS[config.scaling],
        seed=run.seed,
        send=config.send,
    )


@contextmanager
def isolated(config: Config, seed: int) -> Iterator[None]:
    """Set the process-wide state that a run depends on, and put it back afterwards.

    Flower samples clients with Python's global generator, and the number of threads decides the
    order of floating-point sums. What Flower would log is in the rows.
    """
    logger = logging.getLogger("flwr")
    level, threads, state = logger.level, torch.get_num_threads(), random.getstate()
    logger.setLevel(logging.ERROR)
    torch.set_num_threads(config.threads)
    random.seed(seed)
    try:
        yield
    finally:
        logger.setLevel(level)
        torch.set_num_threads(threads)
        random.setstate(state)
