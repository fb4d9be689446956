"""A data set as tensors, ready to train on, with an account of how it was read."""

import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from airfl import _checks
from airfl.lab.data import table, table_files
from airfl.lab.data.arrays import GivenData, read_npz
from airfl.lab.data.images import read_image_folder
from airfl.lab.data.public import EMBEDDED, EMBEDDED_FILE, PUBLIC, load_public
from airfl.lab.data.source import A_FIFTH, Columns, Examples, Source, check_size, held_out

_SENSOR_RATIO = 10  # rows of an image differ less than this in deviation
# At 1, the squared error of the MLP curves too sharply for the default rate, and oscillates.
_OUTPUT_GAIN = 0.5


@dataclass(frozen=True)
class Dataset:
    """Inputs are float32, images as (n, channels, height, width), or else int64 as they came.

    Labels are 0 … classes − 1. For regression they are float32, (n, classes).
    """

    x_train: Tensor
    y_train: Tensor
    x_test: Tensor
    y_test: Tensor
    classes: int
    checksum: int  # of the data as read, which is part of a run's identity
    names: tuple[str, ...] = ()  # of the classes
    origin: str = ""  # of the test set
    treatment: str = "standardized"
    notes: tuple[str, ...] = ()
    owners: Tensor | None = None  # each training example's client, if the data say so
    of_image_files: bool = False
    target_scale: tuple[Tensor, Tensor] | None = (
        None  # the mean and deviation that training takes out
    )

    @property
    def regression(self) -> bool:
        """Whether the labels are quantities."""
        return self.y_train.is_floating_point()

    def describe(self) -> str:
        """Say what was read."""
        listed = ", ".join(self.names[:12]) + ", …" * (len(self.names) > 12)
        labels = f"{self.classes} " + ("targets" if self.regression else f"classes ({listed})")
        return " ".join(
            (
                f"{len(self.y_train):,} training and {len(self.y_test):,} test examples of shape",
                f"{tuple(self.x_train.shape[1:])}, {self.treatment}; {labels}.",
                f"The test set is {self.origin}.",
                *self.notes,
            )
        )

    def as_floats(self, standardize: bool) -> "Dataset":
        """Return the same data for a model that takes no integers."""
        train, test = self.x_train.float(), self.x_test.float()
        treatment = _standardize(train, test, 1) if standardize else "as they are"
        return replace(self, x_train=train, x_test=test, treatment=treatment)

    def with_scaled_targets(self) -> "Dataset":
        """Return data whose model learns standardized targets, and is scored in their own units."""
        mean, deviation = (moment.flatten() for moment in _moments(self.y_train, 1))
        deviation[deviation == 0] = 1
        sizes = ", ".join(
            f"{d * _OUTPUT_GAIN:.6g} × output + {m:.6g}"
            for m, d in zip(mean[:4].tolist(), deviation.tolist(), strict=False)
        )
        note = f"The model learns standardized targets: a prediction is {sizes}."
        return replace(self, target_scale=(mean, deviation), notes=(*self.notes, note))

    @property
    def output_gain(self) -> float:
        """The factor from the model's outputs to `scaled` targets."""
        return _OUTPUT_GAIN if self.target_scale else 1.0

    def scaled(self, targets: Tensor) -> Tensor:
        """Return targets as the model learns them."""
        return (
            (targets - self.target_scale[0]) / self.target_scale[1]
            if self.target_scale
            else targets
        )

    def unscaled(self, outputs: Tensor) -> Tensor:
        """Return the model's outputs in the targets' own units."""
        return (
            outputs * self.output_gain * self.target_scale[1] + self.target_scale[0]
            if self.target_scale
            else outputs
        )

    def validating(self, share: float) -> "Dataset":
        """Return data whose test set is a share of the training examples, the same for any seed."""
        train, held = map(torch.from_numpy, held_out(len(self.y_train), share, seed=1))
        x, y = self.x_train, self.y_train
        parts = {"x_train": x[train], "y_train": y[train], "x_test": x[held], "y_test": y[held]}
        parts["owners"] = None if self.owners is None else self.owners[train]  # type: ignore[assignment]
        return replace(self, origin=f"{share:.0%} of the training examples", **parts)  # type: ignore[arg-type]


def dataset_name(name: str) -> str:
    """Return a known data set's name, or else `name` if it is a path that exists."""
    try:
        return _checks.choice("dataset", name, (EMBEDDED, *PUBLIC))
    except ValueError as error:
        if Path(name).expanduser().exists():
            return name
        if name.startswith("<"):
            raise ValueError(f"dataset is {name}, which only Python can give again") from None
        if Path(name).suffix or len(Path(name).parts) > 1:
            raise FileNotFoundError(f"the data set {name} does not exist") from None
        raise ValueError(f"{error}, or the path of an .npz file, a table or a folder") from None


def load_dataset(
    name: str | GivenData,
    folder: str,
    download: bool,
    image_size: int | None,
    label_column: str | None = None,
    standardize: bool | None = None,
    regression: bool = False,
    columns: Columns | None = None,
) -> Dataset:
    """Load the data set that `dataset_name` gave. By default, rows of integers stay as they are."""
    source = _read(name, folder, download, image_size, label_column, columns or Columns())
    parts = [source.train, *filter(None, [source.test])]
    for part in parts:
        _check(name, part, source.train)
    check_size(name, sum(part.x.size for part in parts))
    y = np.concatenate([(_targets if regression else _labels)(name, part) for part in parts])
    x_train, count = source.train.x, len(source.train.x)
    if source.test:
        x_test, origin = source.test.x, source.test.name
    else:
        train, test = held_out(count)
        x_train, x_test, y, count = x_train[train], x_train[test], y[[*train, *test]], len(train)
        origin = A_FIFTH
    names, notes = np.array([]), list(source.notes)
    if not regression:
        names, y = np.unique(y, return_inverse=True)
        notes += _check_classes(name, names, y[:count], y[count:], origin == A_FIFTH)
    checksum = 0
    for array in (x_train, x_test, y, *([] if source.owners is None else [source.owners])):
        checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)

    inputs, test_inputs, treatment = _inputs(x_train, x_test, standardize, source.images)
    labels = torch.from_numpy(y.astype(np.float32 if regression else np.int64))
    classes = labels.shape[1] if regression else len(names)
    spelled = tuple(f"{n:g}" if isinstance(n, float) else str(n) for n in names.tolist())
    tensors = inputs, labels[:count], test_inputs, labels[count:]
    owners = None if source.owners is None else torch.from_numpy(source.owners)
    return Dataset(
        *tensors, classes, checksum, spelled, origin, treatment, tuple(notes), owners, source.images
    )


def _read(
    name: str | GivenData,
    folder: str,
    download: bool,
    image_size: int | None,
    label: str | None,
    columns: Columns,
) -> Source:
    found = (
        name.source if isinstance(name, GivenData) else _found(name, folder, download, image_size)
    )
    if isinstance(found, table.Table):
        found = table.examples_of(found, label, columns)
    elif label is not None or columns != Columns():
        raise ValueError(
            f"label_column and the other columns apply only to a table (got dataset {name!r})"
        )
    if image_size is not None and not found.images:
        raise ValueError(f"image_size applies only to an image folder (got dataset {name!r})")
    return found


def _found(name: str, folder: str, download: bool, image_size: int | None) -> Source | table.Table:
    path = EMBEDDED_FILE if name == EMBEDDED else Path(name).expanduser()
    if name in PUBLIC:
        x, y, *test = load_public(name, Path(folder).expanduser(), download)
        return Source(Examples(name, x, y), Examples("the published one", *test))
    if path.is_dir():
        return table_files.read_folder(path) or read_image_folder(path, image_size)
    if path.suffix.lower() in (".xlsx", ".xls", ".ods", ".parquet"):
        raise ValueError(f"cannot read {path}: save the table as CSV, or pass a DataFrame")
    return table_files.read(path) if table_files.is_table(path) else read_npz(path)


def _check(name: object, part: Examples, train: Examples) -> None:
    x, where = part.x, f"{part.name} in {name}"
    if x.ndim < 2 or part.y.ndim < 1 or len(x) != len(part.y):
        raise ValueError(f"{where} must have a row for each label (got {x.shape}, {part.y.shape})")
    if not x.size or x.shape[1:] != train.x.shape[1:]:
        raise ValueError(
            f"{name} must have training and test examples of one shape "
            f"(got {train.x.shape} and {x.shape})"
        )
    if x.dtype.kind not in "biuf":
        raise ValueError(f"the inputs of {name} must be real numbers (got {x.dtype})")
    if (part.y.dtype.kind in "US") != (train.y.dtype.kind in "US"):
        raise ValueError(f"the labels of {name} must be all text or all numbers")
    if x.dtype.kind == "f":
        _check_finite(x, "inputs", where)
    if part is train and len(x) > 1 and (x.min(axis=0) == x.max(axis=0)).all():
        raise ValueError(f"all examples of {name} are the same, so nothing can be learned")


def _check_finite(array: np.ndarray, what: str, where: str) -> None:
    rows = array.reshape(len(array), -1)
    fine = np.maximum(rows.max(axis=1), -rows.min(axis=1)).astype(float) < np.finfo(np.float32).max
    if not fine.all():
        row = int(np.argmin(fine))
        raise ValueError(f"the {what} of {where} must be finite (row {row}, from zero, is not)")


def _labels(name: object, part: Examples) -> np.ndarray:
    y = part.y
    if y.ndim == 2 and y.shape[1] == 1:
        y = y[:, 0]
    elif y.ndim == 2 and np.isin(y, (0, 1)).all() and (y.sum(axis=1) == 1).all():
        y = y.argmax(axis=1)
    if y.dtype.kind == "f":
        _check_finite(y, "labels", f"{part.name} in {name}")
    if y.ndim != 1 or (y.dtype.kind == "f" and (y != np.rint(y)).any()):
        raise ValueError(
            f"the labels of {name} must be one class an example: whole numbers, text or one-hot "
            f"rows (got {y.dtype} of shape {y.shape}). For quantities, set task = 'regression'"
        )
    return y


def _targets(name: object, part: Examples) -> np.ndarray:
    if part.y.dtype.kind not in "biuf":
        raise ValueError(f"for regression, the labels of {name} must be numbers")
    y = part.y.reshape(len(part.y), -1).astype(float)
    _check_finite(y, "labels", f"{part.name} in {name}")
    return y


def _check_classes(
    name: object, names: np.ndarray, train: np.ndarray, test: np.ndarray, by_chance: bool
) -> list[str]:
    if len(names) < 2:
        raise ValueError(f"{name} must have at least two classes (got {names.tolist()})")
    if len(unseen := np.setdiff1d(test, train)):
        cause = ". They are too rare; for quantities, set task = 'regression'" * by_chance
        raise ValueError(f"{name} has test labels that training lacks: {names[unseen][:5]}{cause}")
    doubts = {
        "The test set lacks": names[np.setdiff1d(train, test)].tolist(),
        "Only one example stands for": names[np.bincount(np.r_[train, test]) == 1].tolist(),
    }
    return [f"{what} {len(own)} class(es): {own[:5]}." for what, own in doubts.items() if own]


def _inputs(
    x_train: np.ndarray, x_test: np.ndarray, standardize: bool | None, images: bool
) -> tuple[Tensor, Tensor, str]:
    whole = {x_train.dtype.kind, x_test.dtype.kind} <= set("iu") and not images
    whole &= standardize is False or (standardize is None and x_train.ndim == 2)
    train, test = (_shaped(x.astype(np.int64 if whole else np.float32)) for x in (x_train, x_test))
    if whole:
        return train, test, "integers as they are"
    if standardize is False:
        scale, treatment = (255, "from 0 to 1") if images else (1, "as they are")
        return train.div_(scale), test.div_(scale), treatment
    axis = 1
    if x_train.ndim == 3 and not images and x_train.dtype != np.uint8:
        axis = _sensor_axis(train)
    return train, test, _standardize(train, test, axis)


def _shaped(x: np.ndarray) -> Tensor:
    tensor = torch.from_numpy(x)
    if tensor.ndim == 3:
        return tensor[:, None]
    if tensor.ndim == 4 and tensor.shape[3] <= 4 < tensor.shape[1]:  # channels last
        return tensor.permute(0, 3, 1, 2).contiguous()
    return tensor


def _sensor_axis(x: Tensor) -> int:
    """Return the shorter axis of (n, 1, a, b) if it runs over quantities of unlike scale, or 1."""
    axis = 2 if x.shape[2] < x.shape[3] else 3
    means, deviations = (moment.flatten() for moment in _moments(x, axis))
    if x.shape[2] == x.shape[3] or not deviations.any():
        return 1
    spread = max(float(deviations.max()), float(means.max() - means.min()))
    return axis if spread > _SENSOR_RATIO * float(deviations[deviations > 0].min()) else 1


def _moments(x: Tensor, axis: int) -> list[Tensor]:
    # NumPy's sums do not depend on the number of threads, so every worker gets the same inputs.
    others = tuple(other for other in range(x.ndim) if other != axis)
    moments = (moment(x.numpy(), others, np.float64, keepdims=True) for moment in (np.mean, np.std))
    return [torch.from_numpy(moment).float() for moment in moments]


def _standardize(train: Tensor, test: Tensor, axis: int) -> str:
    """Use the training set's mean and deviation along `axis`, in place; say what was done."""
    mean, deviation = _moments(train, axis)
    deviation[deviation == 0] = 1
    for x in (train, test):
        x.sub_(mean).div_(deviation)
    return "standardized" if axis == 1 else f"standardized for each of {train.shape[axis]} sensors"
