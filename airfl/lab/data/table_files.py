"""Tables in files: one CSV file, packed or not, or a folder of them."""

import bz2
import gzip
import lzma
import warnings
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from airfl.lab.data.csv_cells import tables_of
from airfl.lab.data.csv_layout import CsvFile, laid_out
from airfl.lab.data.decimal_marks import doubt_of_thousands
from airfl.lab.data.folders import files_in, folders_in
from airfl.lab.data.source import Columns
from airfl.lab.data.splits import Parts, parts_of, split_of
from airfl.lab.data.table import Table, joined
from airfl.lab.text import decode

MAX_BYTES = 2**30  # of all the files of one table together
SUFFIXES = (".csv", ".tsv", ".data", ".dat", ".txt", ".tab")

_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_PACKED = (*_OPENERS, ".zip")
_NOTES_ON_DATA = ("readme", "license", "licence", "changelog", "citation")


def is_table(path: Path, suffixes: Sequence[str] = SUFFIXES) -> bool:
    """Return whether the name is a table's, packed or not."""
    if path.suffix.lower() not in _PACKED:
        return path.suffix.lower() in suffixes
    inner_suffix = Path(path.stem).suffix.lower()
    return inner_suffix in suffixes or not inner_suffix


def read(path: Path, chosen: Columns) -> Table:
    """Return a file's cells, under its header if it has one, by their lines in the file."""
    (table,) = tables_of(_csv_files([path], chosen), chosen)
    return table


def read_folder(folder: Path, parts: Parts, chosen: Columns) -> Table:
    """Read the tables that `parts_in` found, as one."""
    names = [*parts.train, *parts.test]
    files = _csv_files([folder / name for name in names], chosen)
    tables = tables_of(files, chosen)
    doubt = doubt_of_thousands(files, tables, chosen)
    if doubt and len(parts.train) > 1:  # clients at different sites may well differ in their marks
        raise ValueError(f"{folder}: {doubt}")
    if doubt:
        warnings.warn(doubt, stacklevel=2)
        tables[0].notes.append(doubt)
    _even_out_dropped_columns(tables, chosen.drop)
    return joined(str(folder), dict(zip(names, tables, strict=True)), parts)


def parts_in(folder: Path) -> Parts | None:
    """Return which of a folder's tables to train and to test on; None if it holds other data.

    The layouts are train.csv beside test.csv; CLIENT.csv, perhaps beside test.csv;
    CLIENT_train.csv beside CLIENT_test.csv; train/CLIENT.csv; and CLIENT/train.csv.
    """
    files = files_in(folder)
    for inner in folders_in(folder):
        if not _holds_tables_of_clients(inner):
            return None
        files += files_in(inner)
    files = [path for path in files if not path.name.casefold().startswith(_NOTES_ON_DATA)]
    # Beside CSV files, a .txt or a .zip is seldom a table.
    tables = [path for path in files if _is_surely_table(path)] or list(filter(is_table, files))
    if not tables:
        return None
    return parts_of((path.relative_to(folder).as_posix() for path in tables), folder)


def _even_out_dropped_columns(tables: list[Table], dropped: Sequence[str]) -> None:
    """Give every table the dropped columns that any has, so that those need not be in all."""
    names = {name.casefold(): name for table in tables for name in map(str, table.cells)}
    wanted = names.keys() & set(map(str.casefold, dropped))
    for table in tables:
        lacking = wanted - {str(name).casefold() for name in table.cells}
        table.cells = table.cells.assign(**{names[name]: "" for name in sorted(lacking)})


def _is_surely_table(path: Path) -> bool:
    if path.suffix.lower() in _PACKED and split_of(path.name):  # as in train.zip
        return is_table(path, SUFFIXES[:2])
    return any(suffix.lower() in SUFFIXES[:2] for suffix in path.suffixes) and is_table(path)


def _holds_tables_of_clients(folder: Path) -> bool:
    """Tell a client's or a split's folder from a class's, which has a file for each example."""
    files = files_in(folder)
    if folders_in(folder) or not files or not all(map(is_table, files)):
        return False
    named_by_split = split_of(folder.name) or all(split_of(path.name) for path in files)
    return len(files) == 1 or bool(named_by_split)


def _csv_files(paths: Sequence[Path], chosen: Columns) -> list[CsvFile]:
    files = []
    bytes_left = MAX_BYTES
    for path in paths:
        data = _content(path, bytes_left + 1)
        bytes_left -= len(data)
        if bytes_left < 0:
            whole = path if len(paths) == 1 else path.parent
            raise ValueError(f"{whole} is over the limit of {MAX_BYTES:,} bytes for a table")
        # A label in a legacy code page stays a class of its own, whichever page it was.
        text = decode(data, "backslashreplace").replace("\0", "")
        files.append(laid_out(path, text, chosen.header))
    return files


def _content(path: Path, most_bytes: int) -> bytes:
    """Return the unpacked content, or its first `most_bytes`."""
    suffix = path.suffix.lower()
    try:
        if suffix == ".zip":
            return _zipped_table(path, most_bytes)
        with _OPENERS.get(suffix, open)(path, "rb") as file:
            return bytes(file.read(most_bytes))
    except (EOFError, OSError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"cannot read {path}: {error}") from None


def _zipped_table(path: Path, most_bytes: int) -> bytes:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if "__MACOSX" not in name]
        tables = [name for name in names if is_table(Path(name))]
        # A .data or .dat file counts only where nothing else is a table.
        tables = [name for name in tables if not name.endswith((".data", ".dat"))] or tables
        if len(tables) != 1:
            raise ValueError(f"{path} must hold one table (got {len(tables)}); unpack it")
        with archive.open(tables[0]) as file:
            return file.read(most_bytes)
