"""`Config`: the settings of a study, checked when built, and the runs that they stand for."""

import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

import torch

from airfl import Channel, Compression, Ideal, Privacy, Scheme, _checks
from airfl.lab.data.arrays import GivenData, given
from airfl.lab.data.dataset import dataset_name
from airfl.lab.data.partition import PARTITIONS
from airfl.lab.settings import axes, catalog, tables
from airfl.lab.settings.fields import BASELINE, NAMES, Settings
from airfl.lab.settings.importing import reference
from airfl.lab.settings.tables import items, line_of_text
from airfl.lab.training import attacks, objectives, optimizers, strategies
from airfl.lab.training.client import client_table
from airfl.lab.training.models import MODELS

MAX_RUNS = 100_000

_DEALING = ("partition", "client_column", "client_sizes", "imbalance")
_NEEDS_PARTITION = {"alpha": "dirichlet", "shards": "shards"}


@dataclass(frozen=True)
class Run:
    """One training run of a study. A scheme without a radio has an infinite SNR."""

    label: str
    snr_db: float
    seed: int
    point: axes.Point = ()


@dataclass(frozen=True, kw_only=True)
class Config(Settings):
    """The settings of a study; `airfl compare --help` lists them.

    In Python, `schemes` may also hold `Scheme` objects, in a list or by label in a dict. `dataset`
    may be torch Datasets or arrays, and a setting that takes file.py:name takes the object too.
    """

    def __post_init__(self) -> None:
        sweep, schemes = (
            axes.read_axes("sweep", self.sweep),
            catalog.schemes(self.schemes, self.scheme),
        )
        snrs = items("snr", sweep.pop("snr", self.snr))
        if self.cell and snrs != list(Settings.snr):
            raise ValueError('snr has no effect on a cell: sweep "cell.power_dbm" instead')
        known = isinstance(self.dataset, str | PathLike | GivenData)
        _checks.store(
            self,
            schemes=tuple(schemes),
            snr=tuple(sorted({_checks.snr("snr", _decibels(item)) for item in snrs})),
            seeds=_checks.whole("seeds", self.seeds, 1, MAX_RUNS),
            dataset=self.dataset if known else given(self.dataset),
            client=client_table(self.client),
            privacy=tables.plain(vars(self.privacy))
            if isinstance(self.privacy, Privacy)
            else self.privacy,
            title=line_of_text("title", self.title),
            target=None if self.target is None else _checks.number("target", self.target, 0),
            sweep=sweep,
            tune=axes.read_axes("tune", self.tune),
            override=axes.read_overrides(self.override, [*schemes, *self.scheme]),
            _variants={},
        )
        count = math.prod(map(len, (schemes, self.snr, *sweep.values())))
        if (
            runs := count * (self.seeds + bool(self.tune) * math.prod(map(len, self.tune.values())))
        ) > MAX_RUNS:
            raise ValueError(f"a sweep is limited to {MAX_RUNS:,} runs (got {runs:,})")
        if sweep or self.override or self.tune:
            self._check_variants(schemes)
        else:
            _checks.store(
                self, scheme={k: catalog.describe(s, catalog.SCHEMES) for k, s in schemes.items()}
            )
            self._check_training()
            self._check_data()
            self._check_radio()

    def runs(self) -> list[Run]:
        """Return the study's runs. The ideal baseline runs once a seed, not once an SNR."""
        variants = [
            (k, p, self.variant(k, p)) for p in axes.points(self.sweep) for k in self.schemes
        ]
        snrs = [variant._snrs(label) for label, _, variant in variants]
        return [
            Run(label, snr_db, seed, point)
            for seed in range(self.seeds)
            for (label, point, _), own in zip(variants, snrs, strict=True)
            for snr_db in own
        ]

    def variant(self, label: str, point: axes.Point = (), **values: Any) -> "Config":
        """Return the settings of one scheme at one point of the axes, with `values` on top."""
        if not (self.sweep or self.override or self.tune or values):
            return self
        known, key = vars(self)["_variants"], (label, point, repr(values))
        if key not in known:
            settings = self.given() | {"sweep": {}, "override": {}, "tune": {}, "schemes": [label]}
            settings = axes.with_values(settings, axes.values_at(self.sweep, point))
            settings = tables.overlay(settings, self.override.get(label, {}))
            for name, partition in _NEEDS_PARTITION.items():  # it is meant for another point
                if (
                    partition in self.sweep.get("partition", ())
                    and settings["partition"] != partition
                ):
                    del settings[name]
            known[key] = Config(**axes.with_values(settings, values))
        variant: Config = known[key]
        return variant

    def built(self, label: str) -> Scheme:
        """Return the scheme that `label` stands for."""
        return catalog.build_scheme(label, self.scheme[label])

    def built_channel(self, snr_db: float, seed: int) -> Channel:
        """Return the channel of one run."""
        options = {"side_information": self.side_information}
        options = tables.overlay(options, tables.checked_table("channel", self.channel))
        return catalog.build_channel(options, snr_db, self.cell, seed)

    def built_compression(self, label: str) -> Compression | None:
        """Return a scheme's compression. The baseline, whose label is "ideal", has none."""
        return None if label == BASELINE else catalog.build_compression(self.compression)

    def built_privacy(self) -> Privacy | None:
        """Return the privacy of a run. A budget is for all its rounds, unless it says otherwise."""
        rounds = {"rounds": self.rounds} if "epsilon" in self.privacy else {}
        return Privacy(**rounds | self.privacy) if self.privacy else None

    def given(self) -> dict[str, Any]:
        """Return the settings that build this config again, Python objects included."""
        return {name: getattr(self, name) for name in NAMES}

    def as_table(self) -> dict[str, Any]:
        """Return the settings as plain data, which builds this config again if all have names."""
        table: dict[str, Any] = tables.plain(self.given())
        return table

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_variants": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Settings()) | state | {"_variants": {}})

    @property
    def regression(self) -> bool:
        """Whether the labels are quantities."""
        return self.task == "regression"

    def _snrs(self, label: str) -> tuple[float, ...]:
        if isinstance(self.built(label), Ideal):
            return (math.inf,)
        return (round(self.built_channel(0, 0).snr_db, 2),) if self.cell else tuple(self.snr)

    def _check_variants(self, schemes: Mapping[str, Scheme]) -> None:
        """Options stay as they were given, since an axis may change what their defaults are."""
        written = {catalog.label_of(label): options for label, options in self.scheme.items()}
        described = {k: catalog.describe(scheme, catalog.SCHEMES) for k, scheme in schemes.items()}
        for label, scheme in schemes.items():
            if label in written or label in catalog.SCHEMES:
                own = {k: v for k, v in written.get(label, {}).items() if k.casefold() != "type"}
                own["type"] = described[label]["type"]
                if catalog.build_scheme(label, own) == scheme:
                    described[label] = own
        override = {label: own for label, own in self.override.items() if label in schemes}
        _checks.store(self, scheme=described, override=override)
        if "compression" in override.get(BASELINE, {}):
            raise ValueError(
                f"{BASELINE} is the baseline, and is never compressed: for compression without a "
                'radio, give type = "ideal" another label'
            )
        if not isinstance(self.compression, Mapping):
            _checks.store(self, compression=catalog.compression_table(self.compression))
        if both := self.sweep.keys() & self.tune.keys():
            raise ValueError(f"{both.pop()} is both swept and tuned")
        for name in (*self.sweep, *self.tune):
            if name.startswith("scheme.") and name.count(".") > 1:
                _checks.choice(f"scheme in {name}", name[7:].rpartition(".")[0], schemes)
        for label in schemes:
            for point in axes.points(self.sweep):
                for trial in axes.points(self.tune):
                    self.variant(label, point, **axes.values_at(self.tune, trial))

    def _check_training(self) -> None:
        strategy = reference("strategy", self.strategy, strategies.STRATEGIES)
        loss = None if self.loss is None else reference("loss", self.loss, objectives.LOSSES)
        _checks.store(
            self,
            rounds=_checks.whole("rounds", self.rounds, 1, 1_000_000),
            clients=_checks.client_count(self.clients),
            model=reference("model", self.model, MODELS),
            participation=_checks.positive("participation", self.participation, 1),
            local_epochs=_checks.whole("local_epochs", self.local_epochs, 1, 10_000),
            batch_size=_batch_size(self.batch_size),
            evaluate_every=_checks.whole("evaluate_every", self.evaluate_every),
            optimizer=reference("optimizer", self.optimizer, optimizers.OPTIMIZERS),
            optimizer_options=tables.checked_table("optimizer_options", self.optimizer_options),
            learning_rate=_checks.positive("learning_rate", self.learning_rate, 1e38),
            momentum=_checks.number("momentum", self.momentum, 0, 0.999),
            weight_decay=_checks.number("weight_decay", self.weight_decay, 0),
            schedule=reference("schedule", self.schedule, optimizers.SCHEDULES),
            loss=loss,
            task=objectives.task_of(self.task, loss),
            metrics=tuple(
                reference("metric", name, objectives.METRICS)
                for name in _listed("metrics", self.metrics)
            ),
            strategy=strategy,
            strategy_options=strategies.options_of(strategy, self.strategy_options),
            weights=None if self.weights is None else reference("weights", self.weights, ()),
            device=_device(self.device),
            threads=_checks.whole("threads", self.threads, 1, 1024),
        )
        if self.local_steps is not None:
            _checks.store(
                self, local_steps=_checks.whole("local_steps", self.local_steps, 1, 10**6)
            )
            if self.local_epochs != 1:
                raise ValueError("give local_steps or local_epochs, not both")
        if self.target is not None and self.target > 1 and not self.regression:
            raise ValueError(f"target is an accuracy from 0 to 1 (got {self.target:g})")

    def _check_data(self) -> None:
        for name, allowed in (("download", bool), ("standardize", bool | None)):
            if not isinstance(getattr(self, name), allowed):
                raise TypeError(f"{name} must be true or false (got {getattr(self, name)!r})")
        if self.image_size is not None:
            _checks.whole("image_size", self.image_size, 4, 4096)
        _checks.store_optional(
            self,
            **dict.fromkeys(
                ("label_column", "client_column"), lambda name, v: line_of_text(name, str(v))
            ),
            decimal_mark=lambda name, value: _checks.choice(name, value, ".,"),
        )
        if self.validation is not None:
            _checks.store(self, validation=_checks.positive("validation", self.validation, 0.9))
        if not isinstance(self.dataset, GivenData):
            _checks.store(self, dataset=dataset_name(line_of_text("dataset", self.dataset)))
        _checks.store(
            self,
            data_dir=line_of_text("data_dir", self.data_dir),
            partition=reference("partition", self.partition, PARTITIONS),
            client_sizes=tuple(
                _checks.positive("client_sizes", _number(size))
                for size in _listed("client_sizes", self.client_sizes)
            ),
            drop_columns=tuple(map(str, _listed("drop_columns", self.drop_columns))),
            keep_columns=tuple(map(str, _listed("keep_columns", self.keep_columns))),
            alpha=_checks.number("alpha", self.alpha, 1e-3, 1e6),
            shards=_checks.whole("shards", self.shards, 1, 10_000),
            imbalance=_checks.number("imbalance", self.imbalance, 0, 10),
        )
        for name, partition in _NEEDS_PARTITION.items():
            if getattr(self, name) != getattr(Config, name) and self.partition != partition:
                raise ValueError(f"{name} has no effect without partition = {partition!r}")
        if self.client_sizes and len(self.client_sizes) != self.clients:
            raise ValueError(
                f"client_sizes must have size {self.clients} (got {len(self.client_sizes)})"
            )
        chosen = [name for name in _DEALING if getattr(self, name) != getattr(Config, name)]
        if self.partition == "shards" or (self.partition == "dirichlet" and not self.client_sizes):
            chosen = chosen if self.client_column else chosen[1:]  # these take sizes
        if len(chosen) > 1:
            raise ValueError(
                f"{chosen[0]} and {chosen[1]} both say who holds the examples: give one"
            )

    def _check_radio(self) -> None:
        channel = self.built_channel(self.snr[0], 0)
        if channel.places not in (None, self.clients):
            raise ValueError(
                f"channel: {channel.placed_by} must have size {self.clients}, one entry a client "
                f"(got {channel.places})"
            )
        _checks.store(
            self,
            **catalog.describe_channel(channel, self.channel, self.cell),
            compression=catalog.compression_table(self.compression),
            side_information=channel.side_information,
            scaling=_checks.choice("scaling", self.scaling, catalog.SCALINGS),
            send=_checks.choice("send", self.send, ("updates", "weights")),
            attack=attacks.attack_table(self.attack, self.clients),
            privacy=tables.spell(
                "privacy",
                {} if self.privacy == "none" else self.privacy,
                inspect.signature(Privacy).parameters,
            ),
        )
        self.built_privacy()
        if self.groups is not None:
            training = max(1, round(self.participation * self.clients))
            _checks.store(self, groups=_checks.whole("groups", self.groups, 1, training))


def _listed(name: str, value: Any) -> list[Any]:
    return [] if isinstance(value, tuple | list) and not value else items(name, value)


def _number(value: Any) -> Any:
    return tables.parse_value(value) if isinstance(value, str) else value


def _batch_size(value: Any) -> int | str:
    if isinstance(value := _number(value), str):
        return _checks.choice("batch_size", value, ["full"])
    return _checks.whole("batch_size", value, 1, 2**31)


def _decibels(value: Any) -> Any:
    try:
        return float(value.replace("−", "-")) if isinstance(value, str) else value
    except ValueError:
        raise ValueError(
            f"snr must hold numbers in dB, with commas between (got {value!r})"
        ) from None


def _device(name: object) -> str:
    try:
        return str(torch.device(line_of_text("device", name).casefold()))
    except RuntimeError:
        raise ValueError(f"unknown device {name!r}. Try cpu, cuda, cuda:1 or mps") from None
