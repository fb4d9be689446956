"""Which decimal mark each CSV file has, and what one file may tell about another's."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from airfl.lab.data import cells
from airfl.lab.data.csv_layout import CsvFile
from airfl.lab.data.source import Columns
from airfl.lab.data.table import Table

SAMPLE_ROWS = 20  # from which the marks and the kinds of the columns are guessed


def likely_marks(files: Sequence[CsvFile], chosen: str | None) -> list[str]:
    """Return each file's decimal mark.

    A file whose first rows do not tell follows the others that have its delimiter.
    """
    if chosen:
        return [chosen] * len(files)
    shown = []
    shown_by_delimiter: defaultdict[str, set[str]] = defaultdict(set)
    for file in files:
        sample = {cell for row in file.first_rows[:SAMPLE_ROWS] for cell in row}
        shown.append(cells.marks_shown(cells.digits_in(sample)))
        shown_by_delimiter[file.delimiter] |= shown[-1]
    likely = []
    for file, marks in zip(files, shown, strict=True):
        evidence = marks if len(marks) == 1 else shown_by_delimiter[file.delimiter]
        likely.append("," if evidence == {","} else ".")
    return likely


def contradicted(mark: str, frames: Sequence[pd.DataFrame]) -> bool:
    """Return whether a number among the text has the other mark, or groups thousands."""
    for frame in frames:
        for _, column in frame.select_dtypes(exclude="number").items():
            for number in cells.digits_in(column.unique()):
                if cells.OTHER_MARK[mark] in number or number.count(mark) > 1:
                    return True
    return False


def doubt_of_thousands(
    files: Sequence[CsvFile], tables: Sequence[Table], chosen: Columns
) -> str | None:
    """Name a number such as 1,234 that only files with another delimiter show to be thousands.

    The text of all files is read by one decimal mark, but those files were saved in another way.
    """
    if chosen.decimal_mark or len({file.delimiter for file in files}) == 1:
        return None
    dropped = set(map(str.casefold, chosen.drop))
    numbers_by_delimiter: defaultdict[str, dict[str, Path]] = defaultdict(dict)  # with their files
    for file, table in zip(files, tables, strict=True):
        for name, column in table.cells.select_dtypes(exclude="number").items():
            if str(name).casefold() not in dropped:
                numbers = cells.digits_in(column.unique())
                numbers_by_delimiter[file.delimiter] |= dict.fromkeys(numbers, file.path)

    all_numbers = [number for numbers in numbers_by_delimiter.values() for number in numbers]
    marks = cells.marks_shown(all_numbers)
    if len(marks) != 1:  # with no mark shown, or both, the table's reader refuses a doubtful number
        return None
    thousands_mark = cells.OTHER_MARK[marks.pop()]
    for file_of in numbers_by_delimiter.values():
        grouped = [number for number in file_of if thousands_mark in number]
        if grouped and not cells.marks_shown(list(file_of)):
            return (
                f"{grouped[0]} in {file_of[grouped[0]].name} may be a decimal, but a file with "
                "another delimiter makes it read as thousands. Save all files alike, or set "
                "decimal_mark if they share one."
            )
    return None
