"""A classification data set as standardized tensors."""

import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from airfl import _checks
from airfl.lab.data.own import MAX_ENTRIES, load_image_folder, load_npz
from airfl.lab.data.public import EMBEDDED, EMBEDDED_FILE, PUBLIC, Splits, load_public


@dataclass(frozen=True)
class Dataset:
    """Inputs are float32, images as (n, channels, height, width). Labels are 0 … classes − 1."""

    x_train: Tensor
    y_train: Tensor
    x_test: Tensor
    y_test: Tensor
    classes: int
    checksum: int  # of the data as read, to notice when it changes under a resumed sweep


def dataset_name(name: str) -> str:
    """Return a known data set's name, or else `name` if it is a path that exists."""
    try:
        return _checks.choice("dataset", name, (EMBEDDED, *PUBLIC))
    except ValueError as error:
        if Path(name).expanduser().exists():
            return name
        if Path(name).suffix or len(Path(name).parts) > 1:
            raise FileNotFoundError(f"the data set {name} does not exist") from None
        raise ValueError(f"{error}, or the path of an .npz file or an image folder") from None


def load_dataset(name: str, folder: str, download: bool, image_size: int | None) -> Dataset:
    """Load the data set that `dataset_name` gave."""
    path = EMBEDDED_FILE if name == EMBEDDED else Path(name).expanduser()
    if name not in PUBLIC and path.is_dir():
        return _prepare(name, load_image_folder(path, image_size))
    if image_size is not None:
        raise ValueError(f"image_size applies only to an image folder (got dataset {name!r})")
    if name in PUBLIC:
        return _prepare(name, load_public(name, Path(folder).expanduser(), download))
    return _prepare(name, load_npz(path))


def _prepare(name: str, splits: Splits) -> Dataset:
    x_train, y_train, x_test, y_test = splits
    if not len(x_train) or not len(x_test) or x_train.shape[1:] != x_test.shape[1:]:
        raise ValueError(
            f"{name} must have training and test examples of one shape "
            f"(got {x_train.shape} and {x_test.shape})"
        )
    if x_train.size + x_test.size > MAX_ENTRIES:
        raise ValueError(f"{name} is over the limit of {MAX_ENTRIES:,} values")
    classes, labels = np.unique(
        np.concatenate([_labels(name, y_train), _labels(name, y_test)]), return_inverse=True
    )
    if unseen := sorted(set(labels[len(x_train) :]) - set(labels[: len(x_train)])):
        raise ValueError(f"{name} has test labels that training lacks: {classes[unseen][:5]}")
    if len(classes) < 2:
        raise ValueError(f"{name} must have at least two classes (got {classes.tolist()})")
    checksum = 0
    for array in (x_train, x_test, labels):
        checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)

    train, test = _inputs(name, x_train), _inputs(name, x_test)
    # By the training set's mean and deviation, for each channel or feature.
    # NumPy's sums do not depend on the number of threads, so every worker gets the same inputs.
    axes = tuple(axis for axis in range(train.ndim) if axis != 1)
    mean, deviation = (
        torch.from_numpy(moment(train.numpy(), axes, np.float64, keepdims=True)).float()
        for moment in (np.mean, np.std)
    )
    deviation[deviation == 0] = 1
    y = torch.from_numpy(labels).long()
    return Dataset(
        train.sub_(mean).div_(deviation),
        y[: len(train)],
        test.sub_(mean).div_(deviation),
        y[len(train) :],
        len(classes),
        checksum,
    )


def _inputs(name: str, x: np.ndarray) -> Tensor:
    if x.dtype.kind not in "biuf":
        raise ValueError(f"the inputs of {name} must be real numbers (got {x.dtype})")
    tensor = torch.from_numpy(x.astype(np.float32))
    if x.dtype.kind == "f" and not tensor.isfinite().all():
        row = int(torch.nonzero(~tensor.isfinite())[0, 0])
        raise ValueError(f"the inputs of {name} must be finite (example {row} is not)")
    if tensor.ndim == 3:
        return tensor[:, None]
    if tensor.ndim == 4 and tensor.shape[3] <= 4 < tensor.shape[1]:  # channels last
        return tensor.permute(0, 3, 1, 2).contiguous()
    return tensor


def _labels(name: str, y: np.ndarray) -> np.ndarray:
    if y.ndim == 2 and y.shape[1] == 1:
        y = y[:, 0]
    elif y.ndim == 2 and np.isin(y, (0, 1)).all() and (y.sum(axis=1) == 1).all():
        y = y.argmax(axis=1)
    if y.ndim != 1 or (y.dtype.kind == "f" and not (np.isfinite(y) & (y == np.rint(y))).all()):
        raise ValueError(
            f"the labels of {name} must be one class an example: whole numbers, text or one-hot "
            f"rows (got {y.dtype} of shape {y.shape})"
        )
    return y
