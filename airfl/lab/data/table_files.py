"""CSV files, as programs and spreadsheets save them, read into tables of text."""

import bz2
import csv
import gzip
import io
import lzma
import re
import unicodedata
import zipfile
import zlib
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from airfl.lab.data.columns import MISSING, NUMBER_LIKE
from airfl.lab.data.source import by_split, held_split
from airfl.lab.data.table import Table
from airfl.lab.text import decode

MAX_BYTES = 2**30

_SUFFIXES = (".csv", ".tsv", ".txt", ".tab")
_PACKED: dict[str, Any] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
    ".zip": zipfile.ZipFile,
}
_GLANCE = 200  # rows from which the delimiter and the header are found


def is_table(path: Path, suffixes: Sequence[str] = _SUFFIXES) -> bool:
    """Return whether the name is a table's, packed or not."""
    inner = Path(path.stem) if path.suffix.lower() in _PACKED else path
    return inner.suffix.lower() in suffixes or (inner is not path and not inner.suffix)


def read_folder(folder: Path) -> Table | None:
    """Read tables such as train.csv and test.csv as one; return None if the folder has none."""
    names = by_split(
        (p.name for p in sorted(folder.iterdir()) if is_table(p, _SUFFIXES[:2])), folder
    )
    if "train" not in names or any(path.is_dir() for path in folder.glob("[!._]*")):
        return None
    train = read(folder / names["train"])
    held = held_split(names, names, train.notes)
    return train.tested_on(read(folder / held)) if held else train


def read(path: Path) -> Table:
    """Return the cells as text, under the header if there is one, by their lines in the file."""
    # A label in a legacy code page stays a class of its own, whichever page it was.
    text = decode(_bytes(path), "backslashreplace")
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        delimiter, text = declared[1], "\n" + text[declared.end() :]
    else:
        delimiter = max("\t;|,", key=lambda sign: _is_regular(_widths(text, sign)))
    width = max(_widths(text, delimiter), default=0) + 1
    try:
        cells = pd.read_csv(
            io.StringIO(delimiter * width + "\n" + text),  # so that the index is the line
            sep=delimiter,
            header=None,
            dtype=str,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise ValueError(f"{path} is not a CSV table: {str(error).strip()}") from None
    cells = cells.fillna("").map(lambda cell: cell.strip() if cell.isascii() else _plain(cell))
    return _under_header(path, cells[(cells != "").any(axis=1)])


def _bytes(path: Path) -> bytes:
    try:
        with _PACKED.get(path.suffix.lower(), open)(
            path, "r" if path.suffix.lower() == ".zip" else "rb"
        ) as file:
            if isinstance(file, zipfile.ZipFile):
                names = [n for n in file.namelist() if is_table(Path(n)) and "__MACOSX" not in n]
                if len(names) != 1:
                    raise ValueError(f"{path} must hold one table (got {len(names)}); unpack it")
                file = file.open(names[0])
            data: bytes = file.read(MAX_BYTES + 1)
    except (EOFError, OSError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path} is over the limit of {MAX_BYTES:,} bytes for a table")
    return data


def _widths(text: str, delimiter: str) -> list[int]:
    rows = csv.reader(io.StringIO(text[: 2**22]), delimiter=delimiter, skipinitialspace=True)
    try:
        return [len(row) for row in islice(filter(any, rows), _GLANCE)]
    except csv.Error:
        return []


def _is_regular(widths: Sequence[int]) -> bool:
    return 2 * sum(width > 1 for width in widths) > len(widths)


def _plain(cell: str) -> str:
    visible = "".join(letter for letter in cell if unicodedata.category(letter) != "Cf")
    return unicodedata.normalize("NFKC", visible).replace("−", "-").strip()


def _under_header(path: Path, cells: pd.DataFrame) -> Table:
    """Pass over titles, and name the columns."""
    top = cells.head(_GLANCE).to_numpy().tolist()
    ends = [max(i + 1 for i, cell in enumerate(row) if cell) for row in top]
    width = Counter(ends).most_common(1)[0][0] if top else 0
    # A title fills one cell, or ends early. A first example with a gap holds a number.
    fits = (
        sum(map(bool, row)) > 1 and (end >= width or _has_number(row[1:]))
        for row, end in zip(top, ends, strict=True)
    )
    first = next((place for place, is_row in enumerate(fits) if is_row), len(top))
    if first + 1 >= len(top) or width < 2:
        raise ValueError(f"{path} must hold rows of numbers and a label, parted by , ; or tabs")
    notes = [f"Line {line} is taken for a title." for line in cells.index[:first]]
    header, body = top[first], cells.iloc[first:]
    if _is_header(header[: max(width, ends[first])], [row[:width] for row in top[first + 1 :]]):
        body = body[(body != header).any(axis=1)]  # joined files repeat it
    else:
        header = [str(place + 1) * (place < width) for place in range(len(header))]
        notes.append("The table has no header.")
    named = max(width, *(place + 1 for place, name in enumerate(header) if name))
    if (beyond := (body.iloc[:, named:] != "").any(axis=1)).any():
        raise ValueError(
            f"{path}, line {beyond.idxmax()}: a row must have {named} cells (got more)"
        )
    return Table(str(path), body.iloc[:, :named].set_axis(header[:named], axis=1), notes)


def _has_number(cells: Sequence[str]) -> bool:
    return any(NUMBER_LIKE.fullmatch(cell) for cell in cells)


def _is_header(cells: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Tell a header, even one of numbers such as wavelengths or 0, 1, 2, from a first example."""
    names = [cell for cell in cells if cell]
    if len(names) > 2 and names == list(map(str, range(len(names)))):
        return any("." in cell for row in below for cell in row)
    if not _has_number(cells):  # among categories, a name does not come again in its column
        others = [row for row in below if row != list(cells)[: len(row)]]
        again = (
            cell and cell == own for row in others for cell, own in zip(cells, row, strict=False)
        )
        return any(map(_has_number, others)) or not any(again)
    return any(cell.casefold() in ("label", "class", "target", "y") for cell in cells) or (
        cells[-1].isalpha()
        and cells[-1].casefold() not in (*MISSING, "inf", "true", "false")
        and all(NUMBER_LIKE.fullmatch(row[-1]) for row in below)
    )
