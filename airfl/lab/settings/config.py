"""`Config`: every setting that decides the numbers of a comparison, checked when built."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from os import PathLike, fspath
from typing import Any

import torch

from airfl import Ideal, Scheme, _checks
from airfl.flower.uplink import SENDS
from airfl.lab.data.dataset import dataset_name
from airfl.lab.data.partition import PARTITIONS
from airfl.lab.data.public import EMBEDDED
from airfl.lab.settings import catalog
from airfl.lab.settings.importing import name_of
from airfl.lab.training.models import MODELS

MAX_RUNS = 100_000
DEFAULT_SCHEMES = ("ideal", "analog", "digital", "adaptive", "hybrid")


def setting(default: Any, text: str) -> Any:
    """Declare a setting with the help that its flag shows."""
    if isinstance(default, dict):
        return field(default_factory=dict, metadata={"help": text})
    return field(default=default, metadata={"help": text})


@dataclass(frozen=True)
class Run:
    """One training run of a sweep. The ideal baseline has an infinite SNR."""

    label: str
    snr_db: float
    seed: int


@dataclass(frozen=True, kw_only=True)
class Config:
    """The settings of a sweep. Their names are the TOML keys and, with hyphens, the flags.

    In Python, `schemes` may also hold `Scheme` objects, in a list or by label in a dict, and
    `model` may be a function.
    """

    schemes: Any = setting(None, f"Names or labels. Default: {','.join(DEFAULT_SCHEMES)}.")
    snr: Any = setting((-20, -10, 0, 10, 15, 20), "SNRs in dB, as in --snr=-10,10.")
    rounds: int = setting(10, "Rounds of each run.")
    clients: int = setting(10, "Number of clients.")
    seeds: int = setting(1, "Number of seeds; two or more give confidence intervals.")
    dataset: str = setting(EMBEDDED, "mnist, fashion-mnist, cifar10, an .npz or an image folder.")
    data_dir: str = setting("data", "Folder that holds a public data set, or is to receive it.")
    download: bool = setting(True, "Whether to fetch a public data set that is missing.")
    image_size: int | None = setting(None, "Resize and crop an image folder to this square.")
    model: Any = setting("mlp", "mlp, cnn, resnet18, module:function or file.py:function.")
    partition: str = setting("iid", "iid, dirichlet or shards.")
    alpha: float = setting(0.3, "Concentration of the dirichlet partition.")
    shards: int = setting(2, "Label shards a client in the shards partition.")
    imbalance: float = setting(0.0, "Standard deviation of the log of client sizes.")
    participation: float = setting(1.0, "Share of the clients that train in a round.")
    local_epochs: int = setting(1, "Passes over its data that a client makes in a round.")
    batch_size: int = setting(32, "Local batch size.")
    learning_rate: float = setting(0.1, "Of the clients' SGD.")
    momentum: float = setting(0.0, "Of the clients' SGD; it restarts each round.")
    strategy: str = setting("fedavg", "fedavg, fedprox, fedavgm, fedadam, fedyogi or fedadagrad.")
    scaling: str = setting("whiten", "whiten, minmax, or fixed for the range -1 to 1.")
    send: str = setting("updates", "What clients send: updates or weights.")
    device: str = setting("cpu", "Torch device for training, such as cuda.")
    threads: int = setting(1, "Torch threads a run. It changes the last digits of results.")
    title: str = setting("AirComp comparison", "Heading of the report.")
    scheme: Any = setting({}, "A scheme's option, as in digital.detector=mmse. Repeatable.")
    channel: Any = setting({}, "A channel option, as in fading=rayleigh. Repeatable.")
    strategy_options: Any = setting({}, "A strategy's option, as in eta=0.01. Repeatable.")

    def __post_init__(self) -> None:
        self._check_training()
        self._check_data()
        self._check_radio()
        if (runs := len(self.schemes) * len(self.snr) * self.seeds) > MAX_RUNS:
            raise ValueError(f"a sweep is limited to {MAX_RUNS:,} runs (got {runs:,})")

    def runs(self) -> list[Run]:
        """Return the sweep's runs. The ideal baseline runs once a seed, not once an SNR."""
        return [
            Run(label, snr_db, seed)
            for seed in range(self.seeds)
            for label in self.schemes
            for snr_db in ([math.inf] if isinstance(self.built(label), Ideal) else self.snr)
        ]

    def built(self, label: str) -> Scheme:
        """Return the scheme that `label` stands for."""
        return catalog.build_scheme(label, self.scheme[label])

    def as_table(self) -> dict[str, Any]:
        """Return the settings as plain data that builds this config again."""
        table = dataclasses.asdict(self).items()
        return {k: list(v) if isinstance(v, tuple) else v for k, v in table if v is not None}

    def _check_training(self) -> None:
        model = self.model if isinstance(self.model, str) else name_of("model", self.model)
        strategy = _checks.choice("strategy", self.strategy, catalog.STRATEGIES)
        _checks.store(
            self,
            rounds=_checks.whole("rounds", self.rounds, 1, 1_000_000),
            clients=_checks.client_count(self.clients),
            seeds=_checks.whole("seeds", self.seeds, 1, MAX_RUNS),
            model=model if ":" in model else _checks.choice("model", model, MODELS),
            participation=_checks.positive("participation", self.participation, 1),
            local_epochs=_checks.whole("local_epochs", self.local_epochs, 1, 10_000),
            batch_size=_checks.whole("batch_size", self.batch_size, 1, 2**31),
            learning_rate=_checks.positive("learning_rate", self.learning_rate, 1e38),
            momentum=_checks.number("momentum", self.momentum, 0, 0.999),
            strategy=strategy,
            strategy_options=catalog.strategy_options(strategy, self.strategy_options),
            device=_device(self.device),
            threads=_checks.whole("threads", self.threads, 1, 1024),
            title=_text("title", self.title),
        )

    def _check_data(self) -> None:
        if not isinstance(self.download, bool):
            raise TypeError(f"download must be true or false (got {self.download!r})")
        if self.image_size is not None:
            _checks.whole("image_size", self.image_size, 4, 4096)
        _checks.store(
            self,
            dataset=dataset_name(_text("dataset", self.dataset)),
            data_dir=_text("data_dir", self.data_dir),
            partition=_checks.choice("partition", self.partition, PARTITIONS),
            alpha=_checks.number("alpha", self.alpha, 1e-3, 1e6),
            shards=_checks.whole("shards", self.shards, 1, 10_000),
            imbalance=_checks.number("imbalance", self.imbalance, 0, 10),
        )
        for name, partition in (("alpha", "dirichlet"), ("shards", "shards")):
            if getattr(self, name) != getattr(Config, name) and self.partition != partition:
                raise ValueError(f"{name} has no effect without partition = {partition!r}")

    def _check_radio(self) -> None:
        snrs = [_checks.snr("snr", _decibels(item)) for item in _items("snr", self.snr)]
        channel = catalog.build_channel(self.channel, snrs[0])
        if channel.path_loss_db is not None and len(channel.path_loss_db) != self.clients:
            raise ValueError(
                f"channel: path_loss_db must have size {self.clients}, one loss a client "
                f"(got {len(channel.path_loss_db)})"
            )
        schemes = _schemes(self.schemes, self.scheme)
        _checks.store(
            self,
            schemes=tuple(schemes),
            scheme={label: catalog.describe_scheme(scheme) for label, scheme in schemes.items()},
            snr=tuple(sorted(set(snrs))),
            channel=catalog.describe_channel(channel),
            scaling=_checks.choice("scaling", self.scaling, catalog.SCALINGS),
            send=_checks.choice("send", self.send, SENDS),
        )


def _schemes(listed: Any, tables: Any) -> dict[str, Scheme]:
    """Return the listed schemes by label. Tables that are not listed are still checked."""
    if not isinstance(tables, Mapping):
        raise TypeError(f"scheme holds options; list the schemes in `schemes` (got {tables!r})")
    defined = {
        _label(name): catalog.build_scheme(name, options) for name, options in tables.items()
    }
    if isinstance(listed, Mapping):
        for label, scheme in listed.items():
            if not isinstance(scheme, Scheme):
                raise TypeError(f"schemes[{label!r}] must be a scheme (got {scheme!r})")
            defined[_label(label)] = scheme
    chosen = {}
    for name in [*DEFAULT_SCHEMES, *defined] if listed is None else _items("schemes", listed):
        if isinstance(name, Scheme):
            chosen[repr(name)] = name
            continue
        label = _label(name)
        if label not in defined and ":" not in label:
            label = _checks.choice("scheme", label, [*catalog.SCHEMES, *defined])
        chosen[label] = defined.get(label) or catalog.build_scheme(label, {})
    return chosen


def _label(name: object) -> str:
    text = _text("a scheme's label", name)
    return text.casefold() if text.casefold() in catalog.SCHEMES else text


def _items(name: str, value: Any) -> list[Any]:
    """Return a list from a list, from text with commas, or from a single value."""
    if isinstance(value, str):
        value = [item.strip() for item in value.split(",") if item.strip()]
    items = list(value) if isinstance(value, Iterable) else [value]
    if not items:
        raise ValueError(f"{name} must not be empty")
    return items


def _decibels(value: Any) -> Any:
    try:
        return float(value.replace("−", "-")) if isinstance(value, str) else value
    except ValueError:
        raise ValueError(
            f"snr must hold numbers in dB, with commas between (got {value!r})"
        ) from None


def _text(name: str, value: object) -> str:
    text = fspath(value) if isinstance(value, PathLike) else value
    if not isinstance(text, str):
        raise TypeError(f"{name} must be text (got {value!r})")
    if not text.strip() or len(text) > 4096 or any(ord(letter) < 32 for letter in text):
        raise ValueError(f"{name} must be one line of 1 to 4096 characters (got {text[:80]!r})")
    return text.strip()


def _device(name: object) -> str:
    try:
        return str(torch.device(_text("device", name).casefold()))
    except RuntimeError:
        raise ValueError(f"unknown device {name!r}. Try cpu, cuda, cuda:1 or mps") from None
