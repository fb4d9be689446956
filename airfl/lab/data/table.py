"""A table, with a row an example: which column is what, and what was done with each."""

import re
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from airfl import _checks
from airfl.lab.data import columns
from airfl.lab.data.source import (
    A_FIFTH,
    Columns,
    Examples,
    Source,
    by_split,
    check_size,
    held_out,
    held_split,
    split_of,
)

_TOTALS = ("total", "totals", "sum", "grand total")
_MOST_NAMED = 12  # columns in a note


@dataclass
class Table:
    """Cells, indexed by line or row. The last `tested` rows, of `test_name`, are for testing."""

    name: str
    cells: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    tested: int = 0
    test_name: str = ""

    def tested_on(self, test: "Table") -> "Table":
        """Return the table with a test set of the same columns."""
        if [str(n).casefold() for n in test.cells] != [str(n).casefold() for n in self.cells]:
            raise ValueError(
                f"{test.name} must have the columns of {self.name}, its label included; if it has "
                "no labels, name the training table alone"
            )
        cells = pd.concat([self.cells, test.cells.set_axis(self.cells.columns, axis=1)])
        return replace(self, cells=cells, tested=len(test.cells), test_name=Path(test.name).name)

    def checksum(self) -> int:
        """Return a number that changes with any cell or name."""
        hashes = pd.util.hash_pandas_object(self.cells, index=False).to_numpy()
        return zlib.crc32(
            hashes.tobytes(), zlib.crc32(repr((list(self.cells), self.tested)).encode())
        )

    def fault(self, column: pd.Series, bad: pd.Series, problem: str) -> ValueError:
        """Return an error that names the first `bad` cell of a column."""
        row = int(bad.to_numpy().argmax())
        name = self.test_name if row >= len(bad) - self.tested else self.name
        return ValueError(
            f"{name}, line {column.index[row]}, column {column.name!r}: {column.iloc[row]!r} "
            f"{problem}"
        )


def table_of(data: Any) -> Table | None:
    """Return DataFrames as a table: one, one with its labels, or one for each split."""
    parts = list(data.values()) if isinstance(data, Mapping) else data
    if isinstance(data, pd.DataFrame):
        return Table("the given table", data.rename(columns=str).copy())
    if not isinstance(parts, tuple | list) or not parts or not isinstance(parts[0], pd.DataFrame):
        return None
    if isinstance(data, Mapping):
        names = by_split(map(str, data), "dataset")
        if "train" not in names or not all(isinstance(own, pd.DataFrame) for own in parts):
            return None
        held = held_split(names, names, [])
        return table_of((data[names["train"]], data[held]) if held else data[names["train"]])
    if len(parts) in (2, 4) and np.ndim(parts[1]) == 1 and len(parts[1]) == len(parts[0]):
        labelled = [
            x.assign(label=np.asarray(y)) for x, y in zip(parts[::2], parts[1::2], strict=True)
        ]
        return (
            None if "label" in parts[0] else table_of(labelled if len(parts) == 4 else labelled[0])
        )
    if len(parts) == 2 and isinstance(parts[1], pd.DataFrame) and set(parts[0]) == set(parts[1]):
        test = Table("the given test set", parts[1][list(parts[0])])
        return Table("the given table", parts[0].rename(columns=str)).tested_on(test)
    return None


def examples_of(table: Table, label_column: str | None, chosen: Columns) -> Source:
    """Return a table's inputs and labels. A column `split` may say which rows are for testing."""
    notes, names = list(table.notes), [str(name) for name in table.cells]
    raw = [table.cells.iloc[:, place] for place in range(len(names))]
    raw = [c.dt.total_seconds() if c.dtype.kind == "m" else c for c in raw]
    raw = [c if c.dtype.kind in "biufM" else c.astype(object).fillna("").astype(str) for c in raw]

    def places(setting: str, wanted: Any) -> list[int]:
        found = [
            own if own in names else _checks.choice(setting, own, names)
            for own in filter(None, wanted)
        ]
        if twice := [name for name in found if names.count(name) > 1]:
            raise ValueError(f"{table.name} has two columns called {twice[0]!r}")
        return list(map(names.index, found))

    roles = dict.fromkeys(places("drop_columns", chosen.drop), "dropped, as asked")
    roles |= dict.fromkeys(owner := places("client_column", [chosen.client]), "the client")
    marked = [
        i for i, name in enumerate(names) if name.casefold() in ("split", "set", "subset", "usage")
    ]
    marked = [
        i for i in marked if i not in roles and all(map(split_of, map(str, raw[i].unique())))
    ][:1]
    roles |= dict.fromkeys(marked, "the split")
    empty = [i for i, own in enumerate(raw) if own.isna().all() or (own == "").all()]
    (label,) = places("label_column", [label_column or _default_label(table, names, roles, empty)])
    if label in roles:
        raise ValueError(f"column {names[label]!r} cannot be both the label and {roles[label]}")
    roles = dict.fromkeys(empty, "not used, since it is empty") | roles | {label: "the label"}

    used = [i for i in range(len(names)) if i not in roles]
    texts = [i for i in (*used, label) if raw[i].dtype.kind not in "biufM"]
    mark = chosen.decimal_mark or columns.decimal_mark((raw[i] for i in texts), table.fault)
    y = _labels(table, raw[label], mark)
    train, test, origin = _split(table, raw[marked[0]] if marked else None, notes)
    inputs, kept = [], places("keep_columns", chosen.keep)
    for place in used:
        column = raw[place]
        if place in kept or not (why := columns.naming_rows(names[place], column[:0])):
            column = columns.typed(column, mark, table.fault) if place in texts else column
            why = None if place in kept else columns.naming_rows(names[place], column)
        if why:
            roles[place] = f"not used, since {why} (see keep_columns)"
            continue
        own, roles[place] = columns.encoded(column, train)
        inputs += own
        check_size(table.name, len(inputs) * len(y))
        if place not in kept and (doubt := columns.doubt(column)):
            roles[place] += f", but it {doubt}: if it is an id, list it in drop_columns"
    if not inputs:
        raise ValueError(
            f"{table.name} must have a column of inputs beside its label. "
            f"{' '.join(_account(names, roles))}"
        )
    x, owners = np.stack(inputs, axis=1), None
    if owner:
        if (unowned := raw[owner[0]].isna() | (raw[owner[0]] == "")).any():
            raise table.fault(raw[owner[0]], unowned, "names no client")
        sites, owners = np.unique(_in_natural_order(raw[owner[0]].iloc[train]), return_inverse=True)
        roles[owner[0]] += (
            f": {len(sites)} of them, from 0 in the order "
            f"{', '.join(map(str, sites[:_MOST_NAMED]))}"
        )
    held = Examples(origin, x[test], y[test])
    return Source(
        Examples(Path(table.name).name, x[train], y[train]),
        held,
        notes + _account(names, roles),
        owners=owners,
    )


def _in_natural_order(column: pd.Series) -> np.ndarray:
    numbers = pd.to_numeric(column, errors="coerce")
    return numbers.to_numpy() if numbers.notna().all() else column.to_numpy(str)


def _default_label(
    table: Table, names: list[str], roles: Mapping[int, str], empty: list[int]
) -> str:
    if named := [name for name in names if name.casefold() == "label"]:
        return named[0]
    rest = [
        i
        for i, name in enumerate(names)
        if i not in roles and not columns.naming_rows(name, pd.Series())
    ]
    if rest and rest[-1] in empty:
        raise ValueError(
            f"the last column of {table.name}, {names[rest[-1]]!r}, is empty; remove it"
        )
    return names[rest[-1] if rest else -1]


def _split(
    table: Table, marks: pd.Series | None, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, str]:
    """Return the rows to train on and to test on, and what the latter are."""
    rows = np.arange(len(table.cells))
    if table.tested:
        return rows[: -table.tested], rows[-table.tested :], table.test_name
    splits = np.array(
        ["train"] * len(rows) if marks is None else [split_of(str(own)) for own in marks]
    )
    if "train" not in splits:
        raise ValueError(f"the split column of {table.name} marks no row for training")
    names = dict.fromkeys(splits.tolist(), f"of {Path(table.name).name}")
    if held := held_split({split: split for split in names}, names, notes):
        return rows[splits == "train"], rows[splits == held], f"its rows marked {held}"
    return *held_out(len(rows)), A_FIFTH


def _labels(table: Table, column: pd.Series, mark: str) -> np.ndarray:
    if column.dtype.kind in "biuf":
        if column.isna().any():
            raise table.fault(column, column.isna(), "is no label; fill it in, or remove the row")
        return np.asarray(column.tolist())
    column = column.astype(str)
    counts = column.value_counts()
    numeric = counts[
        [bool(columns.NUMBER_LIKE.fullmatch(str(cell))) for cell in counts.index]
    ].sum()
    common = [] if numeric else [str(cell) for cell in counts[counts > 1].index[:1000]]
    spellings: dict[str, str] = {}
    for cell, count in zip(map(str, counts.index), counts, strict=True):
        if cell.casefold() in columns.MISSING and (numeric or not cell or count == 1):
            raise table.fault(column, column == cell, "is no label; fill it in, or remove the row")
        # A label that stands once may differ from a common one by a stray sign or byte.
        bare = re.sub(r"\\x..|\W", "", cell).casefold()
        other = spellings.setdefault(cell.casefold(), cell)
        if count == 1 and bare:
            other = next((c for c in common if re.sub(r"\W", "", c).casefold() == bare), other)
        if not numeric and other != cell:
            raise table.fault(column, column == cell, f"is also spelled {other!r}")
    if (last := column.iloc[-1]).casefold() in _TOTALS and counts[last] == 1:
        raise table.fault(
            column, column == last, "marks a row of totals, which is no example; remove it"
        )
    return np.asarray(
        (
            columns.typed(column, mark, table.fault) if numeric > 0.9 * len(column) else column
        ).tolist()
    )


def _account(names: list[str], roles: Mapping[int, str]) -> list[str]:
    """Return a sentence for each thing that was done, with the columns that it was done to."""
    by_role: dict[str, list[str]] = {}
    for place in sorted(roles):
        by_role.setdefault(roles[place], []).append(repr(names[place] or place + 1))
    return [
        f"Column{'s' * (len(own) > 1)} {', '.join(own[:_MOST_NAMED])}"
        + f" and {len(own) - _MOST_NAMED} more" * (len(own) > _MOST_NAMED)
        + f": {role}."
        for role, own in by_role.items()
    ]
