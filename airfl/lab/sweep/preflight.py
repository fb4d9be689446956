"""Try each part of a study once, so that a mistake shows before any training starts."""

import warnings
from collections import UserDict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

import airfl
from airfl.flower import OverTheAir
from airfl.flower.arrays import to_arrays
from airfl.lab.data.dataset import Dataset
from airfl.lab.protocol.round import ProtocolRound
from airfl.lab.settings.config import Config, Run
from airfl.lab.settings.tables import plain
from airfl.lab.sweep.fingerprint import fingerprint
from airfl.lab.training.clock import Clock
from airfl.lab.training.devices import Devices
from airfl.lab.training.models import MODELS, frozen_statistics, live_arrays
from airfl.lab.training.room import room_for
from airfl.lab.training.rounds import strategy_of
from airfl.lab.training.run import isolated
from airfl.lab.training.strategies import clients_a_round
from airfl.lab.training.task import Task
from airfl.sums.privacy import Unproved


class _AnyReport(UserDict[str, float]):
    """Stands for whatever metric a policy may read."""

    def __contains__(self, key: object) -> bool:
        return True

    def __missing__(self, key: str) -> float:
        return 1.0


def check_device(device: str) -> None:
    """Refuse a device that this machine lacks."""
    try:
        torch.ones(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise ValueError(f"device {device!r} is not available: {cause}") from None


def check_training(config: Config, data: Dataset, trains_here: bool) -> tuple[str, dict[str, str]]:
    """Take a small step. Return an account of the data, and what else identifies the runs."""
    if not trains_here:
        config = replace(config, device="cpu")
    check_device(config.device)
    with isolated(config, 0):
        task = Task(config, 0, data)
        _attempt("training cannot start", task.rehearse)
        if trains_here and task.clients.client.sends_model and not config.protocol:
            room_for(clients_a_round(config), live_arrays(task.clients.model))
            torch.cuda.empty_cache()  # worker processes will need that memory
        # Over an exact sum, whatever fails is the strategy's fault, and not the radio's.
        name = f"strategy {plain(config.strategy)!r} cannot be built"
        _attempt(name, lambda: _wrapped_exactly(config))
        if config.protocol:
            _attempt("the protocol cannot be built", lambda: _build_protocol(config, task))
    further: dict[str, str] = {}
    if config.model not in list(MODELS):
        # They may come from a file. Half precision hides how another CPU would round them.
        weights = to_arrays(task.initial_arrays).values()
        further["first_weights"] = fingerprint([torch.tensor(w).half() for w in weights])
    if frozen_statistics(task.clients.model):
        further["frozen_statistics"] = "kept"
    return task.data.describe(), further


def _build_protocol(config: Config, task: Task) -> None:
    run = Run(config.schemes[0], config.snr[0], seed=0)
    ProtocolRound(config, run, task, Clock(Devices(), 0), lambda *_: None).close()


def _wrapped_exactly(config: Config) -> None:
    OverTheAir(strategy_of(config), airfl.Ideal(), airfl.Channel(0), groups=config.groups)


def check_radio(config: Config, label: str) -> None:
    """Send a few values a client. A scheme that works at any one of the SNRs may start."""
    if config.send == "weights" and config.built_compression(label):
        raise ValueError("compression works on updates, and cannot go with send = 'weights'")
    if config.send == "weights" and config.privacy:
        raise ValueError("privacy clips updates, and cannot go with send = 'weights'")
    if config.protocol:  # its sums may have any senders, and its policy may count on them
        return
    faults = []
    for snr_db in config.snr:
        try:
            return _send_a_few_values(config, label, snr_db)
        except ValueError as fault:
            faults.append(fault)
    raise faults[0]


def _send_a_few_values(config: Config, label: str, snr_db: float) -> None:
    values = torch.linspace(-1, 1, 64 * config.clients).view(config.clients, 64)
    reports = [_AnyReport()] * config.clients
    air = airfl.Aggregator(
        config.built(label),
        config.built_channel(snr_db, 0),
        config.built_compression(label),
        config.built_scaling(),
        privacy=config.built_privacy(),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a few values say nothing of mean power
        _attempt(f"scheme {label!r} cannot run", lambda: air(values, reports=reports))


def _attempt(failure: str, action: Callable[[], Any]) -> None:
    try:
        action()
    except Unproved:  # it names its own cause
        raise
    except Exception as error:
        raise ValueError(f"{failure}: {error}") from error
