"""Try each part of a sweep once, so that a mistake shows before any training starts."""

import zlib

import torch

import airfl
from airfl.lab.data.dataset import Dataset
from airfl.lab.settings import catalog
from airfl.lab.settings.config import Config
from airfl.lab.training.models import build_model
from airfl.lab.training.task import split_among_clients


def preflight(config: Config, data: Dataset, trains_here: bool) -> str:
    """Raise on what would fail later, and return a fingerprint of the data and the model."""
    try:
        torch.ones(1, device=config.device if trains_here else "cpu").cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise ValueError(f"device {config.device!r} is not available: {cause}") from None

    split_among_clients(config, data, seed=0)
    probe = torch.linspace(-1, 1, 2 * config.clients).view(config.clients, 2)
    channel = catalog.build_channel(config.channel, config.snr[0])
    for label in config.schemes:
        try:
            scaling = catalog.SCALINGS[config.scaling]
            airfl.aggregate(probe, config.built(label), channel, scaling=scaling, seed=0)
        except Exception as error:
            raise ValueError(f"scheme {label!r} cannot run: {error}") from error
    return f"data {data.checksum:08x}, model {_model_checksum(config, data):08x}"


def _model_checksum(config: Config, data: Dataset) -> int:
    shape = tuple(data.x_train.shape[1:])
    batch = data.x_train[: min(2, config.batch_size)]
    with torch.random.fork_rng([]):
        model = build_model(config.model, shape, data.classes)
        try:
            scores = model(batch)
        except Exception as error:
            raise ValueError(
                f"model {config.model!r} fails on a batch of shape {tuple(batch.shape)}: {error}"
            ) from error
    got = tuple(scores.shape) if isinstance(scores, torch.Tensor) else type(scores).__name__
    if isinstance(got, str) or len(got) != 2 or got[0] != len(batch) or got[1] < data.classes:
        raise ValueError(
            f"model {config.model!r} must return scores of shape ({len(batch)}, {data.classes}) "
            f"for a batch of {len(batch)} (got {got})"
        )
    if not scores.requires_grad:
        raise ValueError(f"model {config.model!r} has no parameter to train")
    layout = [(name, tuple(tensor.shape)) for name, tensor in model.state_dict().items()]
    return zlib.crc32(repr(layout).encode())
