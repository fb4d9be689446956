"""The cells of CSV files: pandas parses the columns of plain numbers, and the rest stay text.

Text takes far longer to read as numbers (`cells.typed`), but it copes with units and thousands,
and it names the line of a fault. So a column is left as text wherever pandas might read it in
another way.
"""

import io
import re
import warnings
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from airfl.lab.data import cells
from airfl.lab.data.columns import is_text
from airfl.lab.data.csv_layout import CsvFile, cleaned
from airfl.lab.data.decimal_marks import SAMPLE_ROWS, contradicted, likely_marks
from airfl.lab.data.source import Columns
from airfl.lab.data.table import Table

_PIECE_LETTERS = 2**16
_GAPS = sorted({"NaN", "Null", *cells.MISSING, *map(str.upper, cells.MISSING)})
_LARGEST_INTEGER = 10**14  # a longer one is read as a float
# Before 3.1, pandas' default may miss a float's last digit.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def tables_of(files: Sequence[CsvFile], chosen: Columns) -> list[Table]:
    """Return a table for each file. A column is numbers in all of them, or text in all."""
    marks = likely_marks(files, chosen.decimal_mark)

    def parsed(as_text: set[str]) -> list[pd.DataFrame]:
        return [_parsed(file, mark, as_text) for file, mark in zip(files, marks, strict=True)]

    as_text: set[str] = set()
    for file, mark in zip(files, marks, strict=True):
        as_text |= _names_over_text(file, mark)
    if chosen.client:
        as_text.add(chosen.client.casefold())  # a client may be called NA
    frames = parsed(as_text)

    unclean: set[str] = set()
    for file, frame in zip(files, frames, strict=True):
        unclean |= _names_over_unclean_numbers(file, frame, as_text)
    if unclean:
        frames = parsed(as_text | unclean)

    has_decimals = any(dtype.kind == "f" for frame in frames for dtype in frame.dtypes)
    used_mark = marks[0] if has_decimals else None
    guessed_marks = set(marks) if has_decimals and not chosen.decimal_mark else set()
    if any(contradicted(mark, frames) for mark in guessed_marks):
        frames = parsed({name.casefold() for file in files for name in file.names})
        used_mark = None

    return [
        Table(str(file.path), _examples(file, frame), file.notes, decimal_mark=used_mark)
        for file, frame in zip(files, frames, strict=True)
    ]


def _names_over_text(file: CsvFile, mark: str) -> set[str]:
    """Return the lower-case names of columns whose first rows are not all plain numbers."""
    number = re.compile(rf"[+-]?(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eE][+-]?\d+)?")
    columns = zip(*file.first_rows[:SAMPLE_ROWS], strict=True)
    return {
        name.casefold()
        for name, column in zip(file.names, columns, strict=False)
        if not all(cell in _GAPS or number.fullmatch(cell) for cell in set(column))
    }


def _names_over_unclean_numbers(file: CsvFile, frame: pd.DataFrame, as_text: set[str]) -> set[str]:
    """Return the lower-case names of further columns for which pandas' numbers will not do."""
    names = [name.casefold() for name in file.names]
    if _blank_rows(frame).any():  # pandas takes them for gaps, which turn integers into floats
        return set(names) - as_text
    return {
        name
        for name, (_, column) in zip(names, frame.items(), strict=False)
        if name not in as_text and not _is_clean(column.to_numpy())
    }


def _is_clean(values: np.ndarray) -> bool:
    if values.dtype.kind == "i":
        return bool(values.min() > -_LARGEST_INTEGER and values.max() < _LARGEST_INTEGER)
    if values.dtype.kind == "f":
        return not np.isinf(values).any() and not np.isnan(values).all()
    return False


def _parsed(file: CsvFile, mark: str, as_text: set[str]) -> pd.DataFrame:
    """Return all cells, by line and by place. Those beyond the named columns are text."""
    places = range(len(file.first_rows[0]))
    numbers = {place for place, name in enumerate(file.names) if name.casefold() not in as_text}
    texts = [place for place in places if place not in numbers]
    # A first line with a cell for each place lets the rows be shorter than it.
    numbered = file.delimiter.join(map(str, places))
    content = _Content(numbered, file.body, trailing=f"\n {file.delimiter}")
    # pandas prepares each word for a gap anew in each column, so it gets only those that may occur.
    initials = {initial for initial in {gap[:1] for gap in _GAPS} if initial in file.body}
    gaps = [gap for gap in _GAPS if gap[:1] in initials]
    options: dict[str, Any] = {
        "engine": "c",  # which reads `content` piece by piece
        "sep": file.delimiter,
        "decimal": mark,
        "header": 0,
        "names": list(places),
        "converters": dict.fromkeys(texts, cleaned),
        "na_values": dict.fromkeys(numbers, gaps),
        "keep_default_na": False,
        "skip_blank_lines": False,
        "skipinitialspace": " " in file.body,  # which slows pandas by a quarter
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # such a column is read again
            frame: pd.DataFrame = pd.read_csv(content, **options, **_EXACT_FLOATS)
    except pd.errors.ParserError as error:
        raise _parser_fault(file, str(error).strip()) from None
    return frame.set_axis(range(file.first_line, file.first_line + len(frame)))


class _Content(io.TextIOBase):
    """A first line, and a body stripped of `trailing` at its end, for pandas to read in pieces.

    Joining and encoding a large text whole would take a quarter as long as parsing it.
    """

    def __init__(self, first_line: str, body: str, trailing: str) -> None:
        end = len(body)
        while end and body[end - 1] in trailing:
            end -= 1
        starts = range(0, end, _PIECE_LETTERS)
        pieces = (body[start : min(start + _PIECE_LETTERS, end)] for start in starts)
        self._pieces = chain([f"{first_line}\n"], pieces, ["\n"])

    def read(self, size: int | None = -1) -> str:
        """Return the next piece. pandas takes one of any size."""
        return next(self._pieces, "")


def _parser_fault(file: CsvFile, error: str) -> ValueError:
    """Return pandas' error with the line as the file counts it."""
    too_long = re.search(r"fields in line (\d+)", error)
    if too_long:
        return _too_many_cells(file, file.first_line + int(too_long[1]) - 2)
    unclosed = re.search(r"EOF inside string starting at row (\d+)", error)
    if unclosed:
        error = f"a quote in line {file.first_line + int(unclosed[1]) - 1} is never closed"
    return ValueError(f"{file.path} is not a CSV table: {error}")


def _too_many_cells(file: CsvFile, line: object) -> ValueError:
    cells_due = len(file.names)
    return ValueError(f"{file.path}, line {line}: a row must have {cells_due} cells (got more)")


def _examples(file: CsvFile, frame: pd.DataFrame) -> pd.DataFrame:
    """Return the named columns, without blank rows and the header that joined files repeat."""
    passed_over = _blank_rows(frame)
    if file.header_may_repeat:
        passed_over |= _rows_that_read(frame, file.names)
    if passed_over.any():
        frame = frame[~passed_over]
    if frame.empty:
        raise ValueError(f"{file.path} must hold rows of numbers and a label under its header")
    named = len(file.names)
    too_long = (frame.iloc[:, named:] != "").any(axis=1)
    if too_long.any():
        raise _too_many_cells(file, too_long.idxmax())
    return frame.iloc[:, :named].set_axis(file.names, axis=1)


def _blank_rows(frame: pd.DataFrame) -> np.ndarray:
    return _rows_that_read(frame, [""] * frame.shape[1])


def _rows_that_read(frame: pd.DataFrame, row: Sequence[str]) -> np.ndarray:
    """Return which rows begin with the cells of `row`, whether as text or as numbers."""
    found = np.ones(len(frame), dtype=bool)
    for cell, (_, column) in zip(row, frame.items(), strict=False):
        if not cell:
            same = column.isna() | (column == "")
        elif is_text(column):
            same = column == cell
        else:
            same = column == pd.to_numeric(cell.replace(",", "."), errors="coerce")
        found &= same.to_numpy()
        if not found.any():
            break
    return found
