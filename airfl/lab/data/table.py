"""A table, with a row an example, and how several become one."""

import zlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from airfl.lab.data.source import listed
from airfl.lab.data.splits import Parts


@dataclass
class Table:
    """Cells, indexed by line or row. The last `tested` rows, of `test_name`, are for testing."""

    name: str
    cells: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    tested: int = 0
    test_name: str = ""
    pieces: tuple[tuple[str, int], ...] = ()  # the name and length of each table joined into it
    clients: tuple[str, ...] = ()  # of the first pieces, if each is a client's
    decimal_mark: str | None = None  # by which a file's numbers have been read already
    array_columns: tuple[str, ...] = ()  # each of whose cells is a whole array, such as an image

    def checksum(self) -> int:
        """Return a number that changes with any cell or name."""
        layout = repr((list(self.cells), self.tested))
        if self.clients:
            layout += repr(self.pieces)
        checksum = zlib.crc32(layout.encode())
        for name in self.array_columns:
            for array in self.cells[name]:
                checksum = zlib.crc32(array.tobytes(), checksum)
        scalars = self.cells.drop(columns=list(self.array_columns))
        if scalars.empty:
            return checksum
        try:
            hashes = pd.util.hash_pandas_object(scalars, index=False)
        except TypeError:  # a cell holds a dict or a list, which is read as text
            hashes = pd.util.hash_pandas_object(scalars.astype(str), index=False)
        return zlib.crc32(hashes.to_numpy().tobytes(), checksum)

    def piece_of_each_row(self) -> np.ndarray:
        """Return, for each row, the place in `pieces` of the table that it came from."""
        lengths = [length for _, length in self.pieces]
        return np.repeat(np.arange(len(lengths)), lengths)

    def fault(self, column: pd.Series, bad: pd.Series, problem: str) -> ValueError:
        """Return an error that names the first `bad` cell of a column."""
        row = int(bad.to_numpy().argmax())
        name = self.name
        if self.pieces:
            name, _ = self.pieces[self.piece_of_each_row()[row]]
        cell = column.iloc[row]
        shown = "a missing value" if pd.isna(cell) else repr(cell)
        return ValueError(
            f"{name}, line {column.index[row]}, column {column.name!r}: {shown} {problem}"
        )


def joined(name: str, tables: Mapping[str, Table], parts: Parts) -> Table:
    """Return one table of the clients' tables and the test tables. Columns match by name."""
    train = [tables[part] for part in parts.train]
    test = [tables[part] for part in parts.test]
    pieces = train + test
    first = train[0]
    frames = [_with_columns_of(first, table) for table in pieces]
    notes = dict.fromkeys(note for table in pieces for note in table.notes)
    by_client = len(train) > 1
    test_name = listed(parts.test)
    if len(test) == 1:
        test_name = Path(test[0].name).name
    return Table(
        name=name if by_client else first.name,
        cells=pd.concat(frames),
        notes=[*notes, *parts.notes],
        tested=sum(len(table.cells) for table in test),
        test_name=test_name,
        pieces=tuple((table.name, len(table.cells)) for table in pieces),
        clients=tuple(parts.train) if by_client else (),
        decimal_mark=first.decimal_mark,
        array_columns=first.array_columns,
    )


def _with_columns_of(first: Table, table: Table) -> pd.DataFrame:
    """Return the cells of `table` in the order, and under the spelling, of `first`'s columns."""
    wanted = _column_keys(first)
    places = {key: place for place, key in enumerate(_column_keys(table))}
    lacking = [_in_words(name) for name, count in wanted if (name, count) not in places]
    further = [_in_words(name) for name, _ in sorted(places.keys() - wanted)]
    if lacking or further:
        cause = f"it lacks {listed(lacking)}" if lacking else f"it also has {listed(further)}"
        raise ValueError(
            f"{table.name} must have the columns of {first.name}, its label included, but {cause}. "
            "Remove what is not in all, or in a folder list it in drop_columns. If it is a test "
            "set with no labels, name the training table alone"
        )
    ordered = table.cells.iloc[:, [places[key] for key in wanted]]
    return ordered.set_axis(first.cells.columns, axis=1)


def _in_words(column_name: str) -> str:
    return repr(column_name) if column_name else "a column with no name, such as pandas' index"


def _column_keys(table: Table) -> list[tuple[str, int]]:
    """Return each column's name in lower case, with a count that tells equal names apart."""
    seen: Counter[str] = Counter()
    keys = []
    for column in table.cells:
        name = str(column).casefold()
        seen[name] += 1
        keys.append((name, seen[name]))
    return keys
