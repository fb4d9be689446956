"""A user's own data: an .npz file or a folder of images."""

import zipfile
import zlib
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from airfl.lab.data.public import Splits

MAX_ENTRIES = 2**31  # 8 GiB as float32: data sets are held in memory

_NPZ_LAYOUTS = [
    ("x_train", "y_train", "x_test", "y_test"),
    ("train_images", "train_labels", "test_images", "test_labels"),
    ("x", "y"),
    ("images", "labels"),
]
_IMAGE_SUFFIXES = {
    ".png",
    ".jpg",
    ".jpeg",
    ".bmp",
    ".gif",
    ".tif",
    ".tiff",
    ".webp",
    ".pgm",
    ".ppm",
}


def load_npz(path: Path) -> Splits:
    """Read x_train, y_train, x_test and y_test, or x and y, of which a fifth is held out."""
    try:
        with zipfile.ZipFile(path) as members:
            if (size := sum(item.file_size for item in members.infolist())) > 8 * MAX_ENTRIES:
                raise ValueError(f"it unpacks to {size / 2**30:.0f} GiB, over the limit of 16")
        with np.load(path, allow_pickle=False) as archive:
            names = {name.casefold(): name for name in archive.files}
            # Half of a split layout must not fall back on x and y.
            layout = next((keys for keys in _NPZ_LAYOUTS if keys[0] in names), _NPZ_LAYOUTS[0])
            if not set(layout) <= set(names):
                raise ValueError(
                    "it must hold x_train, y_train, x_test and y_test, or x and y "
                    f"(got {', '.join(archive.files) or 'nothing'})"
                )
            arrays = [archive[names[key]] for key in layout]
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"cannot use {path} as an .npz data set: {error}") from None
    for x, y, name in zip(arrays[0::2], arrays[1::2], layout[0::2], strict=True):
        if x.ndim < 2 or y.ndim < 1 or len(x) != len(y):
            raise ValueError(
                f"{name} in {path} must have a row for each label (got shapes {x.shape}, {y.shape})"
            )
    return _hold_out(*arrays) if len(arrays) == 2 else (arrays[0], arrays[1], arrays[2], arrays[3])


def load_image_folder(folder: Path, size: int | None) -> Splits:
    """Read CLASS/ folders, or train/CLASS/ beside test/CLASS/ or val/CLASS/."""
    parts = {path.name.casefold(): path for path in folder.iterdir() if path.is_dir()}
    train = _list_images(parts.get("train", folder))
    held = next((parts[name] for name in ("test", "val", "valid") if name in parts), None)
    test = _list_images(held) if held and "train" in parts else []
    images = _read_images(train + test, size)
    labels = np.array([label for _, label in train + test])
    if not test:
        return _hold_out(images, labels)
    return images[: len(train)], labels[: len(train)], images[len(train) :], labels[len(train) :]


def _list_images(folder: Path) -> list[tuple[Path, str]]:
    """Return (file, class) pairs, passing over what operating systems leave behind."""
    found = []
    for path in sorted(folder.glob("*/**/*")):
        parts = path.relative_to(folder).parts
        hidden = any(part.startswith(".") or part == "__MACOSX" for part in parts)
        if path.suffix.lower() in _IMAGE_SUFFIXES and not hidden:
            found.append((path, parts[0]))
    if not found:
        raise ValueError(f"{folder} must hold one folder of images for each class (found none)")
    return found


def _read_images(files: list[tuple[Path, str]], size: int | None) -> np.ndarray:
    images: list[np.ndarray] = []
    for path, _ in files:
        images.append(_read_image(path, size))
        if images[-1].shape != images[0].shape:
            raise ValueError(
                f"{path} is {images[-1].shape[:2]} but {files[0][0]} is {images[0].shape[:2]}: "
                "set image_size to resize them all"
            )
        if len(files) * images[0].size > MAX_ENTRIES:
            raise ValueError(
                f"{len(files)} images of {images[0].shape[:2]} are over the limit of "
                f"{MAX_ENTRIES:,} values: set a smaller image_size"
            )
    stacked = np.stack(images)
    return stacked[..., 0] if (stacked == stacked[..., :1]).all() else stacked


def _read_image(path: Path, size: int | None) -> np.ndarray:
    try:
        with Image.open(path) as opened:
            image = ImageOps.exif_transpose(opened)
            if image.mode.startswith("I"):  # converting 16-bit grey directly would clip it at 255
                image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
            image = image.convert("RGB")
    except (OSError, Image.DecompressionBombError) as error:
        raise ValueError(f"cannot read the image {path}: {error}") from None
    return np.asarray(ImageOps.fit(image, (size, size)) if size else image)


def _hold_out(x: np.ndarray, y: np.ndarray) -> Splits:
    """Keep a fifth for testing: the same one for every seed."""
    test, train = np.split(np.random.default_rng(0).permutation(len(x)), [len(x) // 5])
    return x[train], y[train], x[test], y[test]
