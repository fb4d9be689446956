"""From a table to examples: which column is what, and an account of what was done with each."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from airfl import _checks
from airfl.lab.data import cells, columns
from airfl.lab.data.labels import labels_of
from airfl.lab.data.source import Columns, Examples, Source, check_size, listed
from airfl.lab.data.splits import A_FIFTH, held_out, split_of, split_to_test_on
from airfl.lab.data.table import Table

_SPLIT_COLUMNS = ("split", "set", "subset", "usage")


def examples_of(table: Table, label_column: str | None, chosen: Columns) -> Source:
    """Return a table's inputs and labels. A column `split` may say which rows are for testing."""
    return _TableReader(table, chosen).read(label_column)


class _TableReader:
    """Gives each column one role. Columns go by their place, since two may share a name."""

    def __init__(self, table: Table, chosen: Columns) -> None:
        self._table = table
        self._chosen = chosen
        self._names = [str(name) for name in table.cells]
        self._columns = [self._plain(column) for _, column in table.cells.items()]
        self._roles: dict[int, str] = {}  # as the account words them
        self._notes = list(table.notes)

    def read(self, label_column: str | None) -> Source:
        for place in self._places("drop_columns", self._chosen.drop):
            self._roles[place] = "dropped, as asked"
        client = self._take_client_column()
        split = self._take_split_column()
        label = self._take_label_column(label_column)
        inputs = [place for place in range(len(self._names)) if place not in self._roles]

        mark = self._decimal_mark([*inputs, label])
        if self._holds_arrays(label):
            y = self._stacked(label)
        else:
            y = labels_of(self._columns[label], mark, self._table.fault)
        train, test, test_name = self._split_rows(split)
        if any(map(self._holds_arrays, inputs)):
            x = self._array_input(inputs)
        else:
            x = self._encoded_inputs(inputs, mark, train)
        owners = self._owners(client, train)
        return Source(
            train=Examples(Path(self._table.name).name, np.ascontiguousarray(x[train]), y[train]),
            test=Examples(test_name, np.ascontiguousarray(x[test]), y[test]),
            notes=self._notes + self._account(),
            owners=owners,
        )

    def _plain(self, column: pd.Series) -> pd.Series:
        """Return durations as seconds, and all that is no number, date or array as text."""
        if column.dtype.kind == "m":
            return column.dt.total_seconds()
        if columns.is_text(column) and column.name not in self._table.array_columns:
            return column.astype(object).fillna("").astype(str)
        return column

    def _holds_arrays(self, place: int) -> bool:
        return self._names[place] in self._table.array_columns

    def _place(self, setting: str, name: str) -> int:
        """Return the place of the column that a setting names."""
        if name not in self._names:
            name = _checks.choice(setting, name, self._names)
        if self._names.count(name) > 1:
            raise ValueError(f"{self._table.name} has two columns called {name!r}")
        return self._names.index(name)

    def _places(self, setting: str, names: Iterable[str]) -> list[int]:
        return [self._place(setting, name) for name in names if name]

    def _take_client_column(self) -> int | None:
        if not self._chosen.client:
            return None
        place = self._place("client_column", self._chosen.client)
        self._roles[place] = "the client"
        return place

    def _take_split_column(self) -> int | None:
        for place, name in enumerate(self._names):
            if place in self._roles or name.casefold() not in _SPLIT_COLUMNS:
                continue
            if all(split_of(str(cell)) for cell in self._columns[place].unique()):
                self._roles[place] = "the split"
                return place
        return None

    def _take_label_column(self, name: str | None) -> int:
        """Find the label, and set the empty columns aside."""
        empty = [
            place
            for place, column in enumerate(self._columns)
            if not self._holds_arrays(place) and _is_empty(column)
        ]
        label = self._place("label_column", name) if name else self._default_label(empty)
        if label in self._roles:
            raise ValueError(
                f"column {self._names[label]!r} cannot be both the label and {self._roles[label]}"
            )
        for place in empty:
            self._roles.setdefault(place, "not used, since it is empty")
        self._roles[label] = "the label"
        return label

    def _default_label(self, empty: list[int]) -> int:
        """Return the column called label, or else the last that has no other use."""
        for name in self._names:
            if name.casefold() == "label":
                return self._place("label_column", name)
        free = [
            place
            for place, name in enumerate(self._names)
            if place not in self._roles and not columns.is_named_as_id(name)
        ]
        if self._table.array_columns:
            return self._label_beside_arrays(free)
        last = free[-1] if free else len(self._names) - 1
        name = self._names[last]
        if last in empty:
            raise ValueError(
                f"the last column of {self._table.name}, {name!r}, is empty; remove it"
            )
        if name == "0":  # pandas calls a Series 0, even beside columns 0, 1, 2
            return last
        return self._place("label_column", name)

    def _label_beside_arrays(self, free: list[int]) -> int:
        """Beside an image, the last column is no likelier to be the label than any other."""
        if "labels" in self._names:
            return self._names.index("labels")
        scalars = [place for place in free if not self._holds_arrays(place)]
        if len(scalars) != 1:
            raise ValueError(
                f"{self._table.name} has no column called label: set label_column to one of "
                f"{listed(self._names)}"
            )
        return scalars[0]

    def _decimal_mark(self, places: list[int]) -> str:
        known = self._chosen.decimal_mark or self._table.decimal_mark
        if known:
            return known
        scalars = (self._columns[place] for place in places if not self._holds_arrays(place))
        return cells.decimal_mark(filter(columns.is_text, scalars), self._table.fault)

    def _split_rows(self, split: int | None) -> tuple[np.ndarray, np.ndarray, str]:
        """Return the rows to train on and to test on, and what the latter are."""
        table = self._table
        rows = np.arange(len(table.cells))
        if table.tested:
            return rows[: -table.tested], rows[-table.tested :], table.test_name
        if split is not None:
            marks = np.array([split_of(str(cell)) for cell in self._columns[split]])
            if "train" not in marks:
                raise ValueError(f"the split column of {table.name} marks no row for training")
            names = dict.fromkeys(marks.tolist(), f"of {Path(table.name).name}")
            held = split_to_test_on(names, self._notes)
            if held:
                return rows[marks == "train"], rows[marks == held], f"its rows marked {held}"
        train, test = held_out(len(rows))
        return train, test, A_FIFTH

    def _encoded_inputs(self, places: list[int], mark: str, train: np.ndarray) -> np.ndarray:
        """Return (rows, inputs), of all columns but those that name rows."""
        kept = self._places("keep_columns", self._chosen.keep)
        inputs: list[np.ndarray] = []
        for place in places:
            inputs += self._inputs_of(place, place in kept, mark, train)
            check_size(self._table.name, len(inputs) * len(self._table.cells))
        if not inputs:
            raise ValueError(
                f"{self._table.name} must have a column of inputs beside its label. "
                f"{' '.join(self._account())}"
            )
        return np.ascontiguousarray(np.stack(inputs).T)  # from which rows are quick to pick

    def _inputs_of(self, place: int, kept: bool, mark: str, train: np.ndarray) -> list[np.ndarray]:
        if not kept and columns.is_named_as_id(self._names[place]):
            self._leave_out(place, "its name says that it names rows")
            return []
        column = self._columns[place]
        if columns.is_text(column):
            column = cells.typed(column, mark, self._table.fault)
        reason = columns.why_an_id(column)
        if reason and not kept:
            self._leave_out(place, reason)
            return []

        inputs, self._roles[place] = columns.encoded(column, train)
        doubt = columns.why_perhaps_an_id(column)
        if doubt and not kept:
            self._roles[place] += f", but it {doubt}: if it is an id, list it in drop_columns"
        return inputs

    def _leave_out(self, place: int, reason: str) -> None:
        self._roles[place] = f"not used, since {reason} (see keep_columns)"

    def _array_input(self, places: list[int]) -> np.ndarray:
        """Return the one column of arrays, (rows, ...). The model takes nothing beside it."""
        arrays = list(filter(self._holds_arrays, places))
        if len(arrays) > 1:
            names = listed([repr(self._names[place]) for place in arrays])
            raise ValueError(
                f"{self._table.name} has arrays in {names}, but a model takes one input: list the "
                "others in drop_columns"
            )
        for place in places:
            self._roles[place] = "not used beside a column of arrays"
        self._roles[arrays[0]] = "the input"
        return self._stacked(arrays[0])

    def _stacked(self, place: int) -> np.ndarray:
        column = self._columns[place]
        shapes = column.map(np.shape)
        first = shapes.iloc[0]
        unlike = shapes.map(lambda shape: shape != first)
        if unlike.any():
            problem = f"is not the shape of the first, {first}; resize, convert or pad them alike"
            raise self._table.fault(shapes, unlike, problem)
        return np.stack(column.tolist())

    def _owners(self, client: int | None, train: np.ndarray) -> np.ndarray | None:
        """Return each training row's client, by `client_column` or else by the row's own table."""
        if client is not None:
            names, owners = np.unique(self._client_names(client, train), return_inverse=True)
            order = listed([str(name) for name in names])
            self._roles[client] += f": {len(names)} of them, from 0 in the order {order}"
            return owners
        if not self._table.clients:
            return None
        pieces = self._table.piece_of_each_row()[train]
        present, owners = np.unique(pieces, return_inverse=True)
        order = listed([self._table.clients[piece] for piece in present])
        self._notes.append(f"There are {len(present)} clients, from 0 in the order {order}.")
        return owners

    def _client_names(self, place: int, train: np.ndarray) -> np.ndarray:
        """Return them as numbers if all are, so that client 10 comes after client 9."""
        column = self._columns[place]
        unowned = column.isna() | (column == "")
        if unowned.any():
            raise self._table.fault(column, unowned, "names no client")
        names = column.iloc[train]
        numbers = pd.to_numeric(names, errors="coerce")
        return numbers.to_numpy() if numbers.notna().all() else names.to_numpy(str)

    def _account(self) -> list[str]:
        """Return a sentence for each thing that was done, with the columns that it was done to."""
        by_role: dict[str, list[str]] = {}
        for place, role in sorted(self._roles.items()):
            by_role.setdefault(role, []).append(repr(self._names[place] or place + 1))
        sentences = []
        for role, names in by_role.items():
            noun = "Column" if len(names) == 1 else "Columns"
            sentences.append(f"{noun} {listed(names)}: {role}.")
        return sentences


def _is_empty(column: pd.Series) -> bool:
    if columns.is_text(column):
        return bool((column == "").all())
    return columns.has_gaps(column) and not column.count()
