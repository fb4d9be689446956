"""A CSV table, as programs and spreadsheets save it: a row an example."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from airfl import _checks
from airfl.lab.data.source import Examples, Source, by_split, held_split, split_of
from airfl.lab.text import decode

SUFFIXES = (".csv", ".tsv", ".txt", ".tab")
MAX_BYTES = 2**30

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_NUMBER_LIKE = re.compile(r"[+-]?[\d.,]*\d[\d.,]*(e[+-]?\d+)?|true|false", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # a decimal, or thousands
_ROW_NAMES = re.compile(r"|id|index|unnamed: 0")
_MISSING = ("", "na", "n/a", "nan", "null", "#n/a", "?")
_TOTALS = ("total", "totals", "sum", "grand total")

Line = tuple[int, list[str]]


@dataclass
class _Table:
    path: Path
    header: list[str] | None
    lines: list[Line]
    delimiter: str

    def column(self, index: int) -> list[str]:
        return [cells[index] for _, cells in self.lines]

    def fault(self, row: int, index: int, problem: str) -> ValueError:
        line, cells = self.lines[row]
        name = repr(self.header[index]) if self.header else index + 1
        return ValueError(f"{self.path}, line {line}, column {name}: {cells[index]!r} {problem}")


def read_table(path: Path, label_column: str | None) -> Source:
    """Read one table. A column `split` may say which rows are for training and for testing."""
    notes: list[str] = []
    examples, splits, _ = _read(path, label_column, notes)
    if splits is None:
        return Source(examples, None, notes)
    names = dict.fromkeys(splits, f"of {path.name}")
    parts = {
        split: Examples(f"its rows marked {split}", examples.x[rows], examples.y[rows])
        for split in names
        if (rows := np.array(splits) == split).any()
    }
    if "train" not in parts:
        raise ValueError(f"the split column of {path} marks no row for training")
    return Source(parts["train"], held_split(parts, names, notes), notes)


def read_table_folder(folder: Path, label_column: str | None) -> Source | None:
    """Read tables such as train.csv and test.csv; return None if the folder has none."""
    files = [path.name for path in sorted(folder.iterdir()) if path.suffix.lower() in SUFFIXES[:2]]
    names = by_split(files, folder)
    if "train" not in names or any(path.is_dir() for path in folder.glob("[!._]*")):
        return None
    notes: list[str] = []
    train, _, columns = _read(folder / names["train"], label_column, notes)
    if not (held := held_split(names, names, notes)):
        return Source(train, None, notes)
    test, _, own = _read(folder / held, label_column, [])
    if own != columns:
        raise ValueError(
            f"{held} must have the columns of {names['train']}, its label included; if it has no "
            f"labels, name {folder / names['train']} alone"
        )
    return Source(train, test, notes)


def _read(
    path: Path, label_column: str | None, notes: list[str]
) -> tuple[Examples, list[str] | None, list[str]]:
    """Return the examples, each one's split if a column gives it, and the columns used."""
    table = _parse(path, notes)
    width = len(table.lines[0][1])
    names = [name.casefold() for name in table.header or map(str, range(1, width + 1))]
    marked = [i for i, name in enumerate(names) if name in ("split", "set", "subset", "usage")]
    marked = [i for i in marked if all(map(split_of, set(table.column(i))))][:1]
    skipped = [i for i, name in enumerate(names) if _ROW_NAMES.fullmatch(name)]
    if label_column is not None:
        label = names.index(_checks.choice("label_column", label_column, names))
    else:
        rest = [i for i in range(width) if i not in marked + skipped] or [width - 1]
        label = names.index("label") if "label" in names else rest[-1]
    if names.count(names[label]) > 1:
        raise ValueError(f"{path} has two columns called {names[label]!r}")
    inputs = [i for i in range(width) if i not in (label, *marked, *skipped)]
    if not inputs:
        raise ValueError(f"{path} must have a column of inputs beside its label (got {names})")
    notes.append(f"The label is column {names[label]!r}.")
    notes += [
        f"Column {names[i] or i + 1!r} names rows, and is not used." for i in skipped if i != label
    ]
    comma = _has_decimal_comma(table, [*inputs, label])
    x = np.stack([_numbers(table, index, comma) for index in inputs], axis=1)
    splits = [str(split_of(cell)) for cell in table.column(marked[0])] if marked else None
    examples = Examples(path.name, x, _labels(table, label, comma))
    return examples, splits, [names[i] for i in (*inputs, label)]


def _parse(path: Path, notes: list[str]) -> _Table:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is over the limit of {MAX_BYTES:,} bytes for a table")
    # A label in a legacy code page stays a class of its own, whichever page it was.
    text = decode(path.read_bytes(), "backslashreplace")
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        delimiter, text = declared[1], "\n" + text[declared.end() :]
    else:
        delimiter = max("\t;|,", key=lambda sign: _regularity(text[: 2**18], sign))
    try:
        lines = list(_lines(text, delimiter))
    except csv.Error as error:
        raise ValueError(f"{path} is not a CSV table: {error}") from None
    numeric = [any(map(_NUMBER_LIKE.fullmatch, cells)) for _, cells in lines[:50]]
    width = Counter(len(cells) for _, cells in lines).most_common(1)[0][0] if lines else 0
    first = next((i for i, has in enumerate(numeric) if has and len(lines[i][1]) >= width), None)
    if first is None or width < 2:
        raise ValueError(f"{path} must hold rows of numbers and a label, parted by , ; or tabs")
    if not (first and len(lines[first - 1][1]) >= width):
        first += _is_header(lines[first][1], [cells for _, cells in lines[first + 1 : first + 20]])
    header = lines[first - 1][1] if first and len(lines[first - 1][1]) >= width else None
    for line, cells in lines[: first - bool(header)]:
        if len(cells) > 1 and all(_NUMBER_LIKE.fullmatch(cell) for cell in cells if cell):
            raise ValueError(f"{path}, line {line}: a row must have {width} cells")
        notes.append(f"Line {line} is taken for a title.")
    if header is None:
        notes.append("The table has no header.")
    body = [(line, cells) for line, cells in lines[first:] if cells != header]
    if header and len(header) > width and all(len(cells) <= width for _, cells in body):
        body = [(line, cells + [""] * (len(header) - width)) for line, cells in body]
    for line, cells in body:
        if len(cells) != len(header or range(width)):
            raise ValueError(
                f"{path}, line {line}: a row must have {len(header or range(width))} cells, none "
                f"empty (got {len(cells)}: {delimiter.join(cells)[:60]!r})"
            )
    used = [i for i in range(len(body[0][1])) if any(cells[i] for _, cells in body)]
    if len(used) < len(body[0][1]):
        kept = [name.casefold() for index, name in enumerate(header or ()) if index in used]
        if header and len(header) - 1 not in used and "label" not in kept:
            raise ValueError(f"the last column of {path}, {header[-1]!r}, is empty; remove it")
        body = [(line, [cells[i] for i in used]) for line, cells in body]
        notes += [
            f"Column {n!r} is empty." for i, n in enumerate(header or ()) if n and i not in used
        ]
    return _Table(path, header and [header[i] for i in used], body, delimiter)


def _lines(text: str, delimiter: str) -> Iterator[Line]:
    """Yield the rows that hold anything, without the empty cells at their ends."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() if cell.isascii() else _plain(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield reader.line_num, cells


def _plain(cell: str) -> str:
    visible = "".join(letter for letter in cell if unicodedata.category(letter) != "Cf")
    return unicodedata.normalize("NFKC", visible).replace("−", "-").strip()


def _regularity(text: str, delimiter: str) -> bool:
    """Return whether most of the first rows have several cells under `delimiter`."""
    try:
        widths = [len(cells) for _, cells in islice(_lines(text, delimiter), 200)]
    except csv.Error:
        return False
    return 2 * sum(width > 1 for width in widths) > len(widths)


def _is_header(cells: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Tell a header of numbers, such as wavelengths or 0, 1, 2, from a first example."""
    names = [cell for cell in cells if cell]
    if len(names) > 2 and names == list(map(str, range(len(names)))):
        return any("." in cell for row in below for cell in row)
    return any(cell.casefold() in ("label", "class", "target", "y") for cell in cells) or (
        cells[-1].isalpha()
        and cells[-1].casefold() not in (*_MISSING, "inf", "true", "false")
        and all(_NUMBER_LIKE.fullmatch(row[-1]) for row in below)
    )


def _has_decimal_comma(table: _Table, columns: Sequence[int]) -> bool:
    """Return whether a comma is the decimal mark. Refuse where it may as well part thousands."""
    marked: dict[str, list[tuple[int, int, str]]] = {",": [], ".": []}
    for index in columns:
        cells = table.column(index)
        for mark, found in marked.items():
            if mark == "," or marked[","] or table.delimiter == ";":
                own = ((row, index, cell) for row, cell in enumerate(cells) if mark in cell)
                found += (entry for entry in own if _NUMBER_LIKE.fullmatch(entry[2]))
    mark = "," if marked[","] else "."
    if marked[mark] and all(_GROUPED.fullmatch(cell) for _, _, cell in marked[mark]):
        problem = (
            "may be a decimal or thousands; save the numbers without grouping, with commas between"
        )
        raise table.fault(*marked[mark][0][:2], problem)
    return mark == ","


def _numbers(table: _Table, index: int, comma: bool) -> np.ndarray:
    cells = table.column(index)
    if {cell.casefold() for cell in cells} <= {"true", "false"}:
        return np.array([cell.casefold() == "true" for cell in cells], dtype=np.int64)
    if comma:
        cells = [cell.replace(".", "!").replace(",", ".") for cell in cells]
    for row, cell in enumerate(cells):
        if not _NUMBER.fullmatch(cell):
            problem = (
                "is not a plain number. Inputs must be numbers with one decimal mark, and no "
                "grouping, units or gaps. Remove a column of remarks, or name it with label_column "
                "if it is the label"
            )
            raise table.fault(row, index, problem)
    numbers = np.array(cells, dtype=float)
    whole = all(cell.lstrip("+-").isdigit() for cell in cells) and np.abs(numbers).max() < 2**53
    return numbers.astype(np.int64) if whole else numbers


def _labels(table: _Table, index: int, comma: bool) -> np.ndarray:
    cells = table.column(index)
    numeric = sum(bool(_NUMBER_LIKE.fullmatch(cell)) for cell in cells)
    counts = Counter(cells)
    common = [] if numeric else [cell for cell, count in counts.most_common(1000) if count > 1]
    spellings: dict[str, str] = {}
    for cell, count in counts.most_common():
        if cell.casefold() in _MISSING and (numeric or not cell or count == 1):
            raise table.fault(
                cells.index(cell), index, "is no label; fill it in, or remove the row"
            )
        # A label that stands once may differ from a common one by a stray sign or byte.
        bare = re.sub(r"\\x..|\W", "", cell).casefold()
        other = spellings.setdefault(cell.casefold(), cell)
        if count == 1 and bare:
            other = next((c for c in common if re.sub(r"\W", "", c).casefold() == bare), other)
        if not numeric and other != cell:
            raise table.fault(cells.index(cell), index, f"is also spelled {other!r}")
    if cells[-1].casefold() in _TOTALS and counts[cells[-1]] == 1:
        raise table.fault(-1, index, "marks a row of totals, which is no example; remove it")
    return _numbers(table, index, comma) if numeric > 0.9 * len(cells) else np.array(cells)
