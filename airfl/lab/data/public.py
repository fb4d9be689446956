"""Public data sets: read from a folder if they are there, and otherwise downloaded into it."""

import gzip
import zlib
from pathlib import Path

import numpy as np

Splits = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # x and y to train, then to test

EMBEDDED = "fashion-mnist-6k"
EMBEDDED_FILE = Path(__file__).with_name("fashion_mnist_6k.npz")
PUBLIC = {"mnist": "MNIST", "fashion-mnist": "FashionMNIST", "cifar10": "CIFAR10"}

_CIFAR_FOLDER = "cifar-10-batches-py"
_IDX_FILES = [
    f"{split}-{kind}-ubyte"
    for split in ("train", "t10k")
    for kind in ("images-idx3", "labels-idx1")
]
# The two IDX data sets share their file names, so only their content tells them apart.
_FIRST_LABELS = {"mnist": [5, 0, 4, 1, 9, 2, 1, 3], "fashion-mnist": [9, 0, 0, 3, 0, 2, 7, 2]}


def load_public(name: str, folder: Path, download: bool) -> Splits:
    """Return uint8 images and labels. Nothing is fetched when `folder` already has the files."""
    splits, damaged = _read(name, folder), name == "cifar10" and _cifar_batches(folder).is_dir()
    failure = "download is off"
    if splits is None and download:
        from torchvision import datasets

        try:
            getattr(datasets, PUBLIC[name])(str(folder), download=True)
            splits, failure = _read(name, folder), "the download left no usable files"
        except (OSError, RuntimeError, EOFError) as error:
            failure = f"the download failed ({' '.join(str(error).split())[:200]})"
    if splits is None and damaged:
        raise ValueError(
            f"{_cifar_batches(folder)} is incomplete or fails its checksums, and {failure}. Unpack "
            "cifar-10-python.tar.gz again; for a subset or a changed copy, save an .npz file"
        )
    if splits is None:
        files = ", ".join(f"{file}.gz" for file in _IDX_FILES)
        if name == "cifar10":
            files = "the folder cifar-10-batches-py, unpacked from cifar-10-python.tar.gz,"
        raise FileNotFoundError(
            f"{name} is not in {folder}, and {failure}. Put {files} in a folder, and name that "
            "folder with --data-dir"
        )
    return splits


def _read(name: str, folder: Path) -> Splits | None:
    if name == "cifar10":
        return _read_cifar(folder)
    for place in (folder / PUBLIC[name] / "raw", folder):
        found = [
            next((path for path in (place / file, place / f"{file}.gz") if path.is_file()), None)
            for file in _IDX_FILES
        ]
        if all(found):
            x_train, y_train, x_test, y_test = (_read_idx(path) for path in found if path)
            for other, labels in _FIRST_LABELS.items():
                if other != name and y_train[:8].tolist() == labels:
                    raise ValueError(f"the files in {place} are {other}, not {name}")
            return x_train, y_train, x_test, y_test
    return None


def _read_idx(path: Path) -> np.ndarray:
    try:
        data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        if data[:3] != b"\0\0\x08":
            raise ValueError("wrong header")
        shape = np.frombuffer(data, ">u4", data[3], 4)
        return np.frombuffer(data, np.uint8, offset=4 + shape.nbytes).reshape(shape)
    except (ValueError, IndexError, EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path} is not a whole IDX file of bytes ({error})") from None


def _cifar_batches(folder: Path) -> Path:
    return folder if folder.name == _CIFAR_FOLDER else folder / _CIFAR_FOLDER


def _read_cifar(folder: Path) -> Splits | None:
    from torchvision.datasets import CIFAR10

    root = _cifar_batches(folder).parent
    try:
        train, test = CIFAR10(str(root), train=True), CIFAR10(str(root), train=False)
    except RuntimeError:  # torchvision's word for missing files or a wrong checksum
        return None
    return train.data, np.array(train.targets), test.data, np.array(test.targets)
