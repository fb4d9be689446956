"""One column of a table: what it holds, and the inputs that it becomes."""

import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from airfl.lab.data.source import words

NUMBER_LIKE = re.compile(r"[+-]?[\d.,]*\d[\d.,]*(?:e[+-]?\d+)?|true|false", re.IGNORECASE)
MISSING = ("", "na", "n/a", "nan", "null", "#n/a", "?", "-")

Fault = Callable[[pd.Series, pd.Series, str], ValueError]  # of a column, its bad rows, and why

# A sign, a currency, the digits, and a unit.
_AMOUNT = (
    r"([+-]?)([$€£¥] ?)?([+-]?(?:\d+(?:[ '’]\d{3})+|\d|[.,]\d)[\d.,]*(?:[eE][+-]?\d+)?)"
    r"( ?[%$€£¥]| [^\d\s]+)?"
)
_DATE = (
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](?:\d\d?|[A-Za-z]{3,9})[-/. ]\d\d(?:\d\d)?"
    r"|[A-Za-z]{3,9} \d\d?,? \d{4})(?:[ T]\d.*)?"
)
_ID_WORDS = {"id", "uuid", "guid", "rowid", "rownames", "idx", "unnamed"}
_MOST_CATEGORIES = 100


def decimal_mark(texts: Iterable[pd.Series], fault: Fault) -> str:
    """Return the table's decimal mark. Refuse numbers such as 1,234 where nothing else tells."""
    doubtful, votes = None, set()
    for column in texts:
        cells = pd.Series(column.unique()).str.extract(f"^{_AMOUNT}$")[2].dropna()
        cells = cells[~cells.str.fullmatch(_DATE)]
        for mark, other in (".,", ",."):
            marked = cells[cells.str.contains(mark, regex=False)]
            grouped = marked.str.fullmatch(
                rf"[+-]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+(?:\{other}\d*)?"
            )
            if not grouped.all():
                votes.add(mark)
            elif marked.str.count(r"[.,]").gt(1).any():
                votes.add(other)
            elif len(marked) and mark == ",":
                doubtful = column
    if not votes and doubtful is not None:
        raise fault(
            doubtful,
            doubtful.str.contains(","),
            "may be a decimal or thousands; set decimal_mark to . or ,",
        )
    return "," if votes == {","} else "."


def typed(column: pd.Series, mark: str, fault: Fault) -> pd.Series:
    """Return text as numbers, dates or categories, with NaN for what is missing."""
    cells = column.mask(column.str.casefold().isin(MISSING))
    known = pd.Series(cells.dropna().unique(), dtype=str)
    if known.empty:
        return cells
    if known.str.casefold().isin(["true", "false"]).all():
        return cells.str.casefold().map({"true": 1, "false": 0})
    if known.str.fullmatch(_DATE).mean() > 0.5:
        return _dates(cells, fault)
    parts = known.str.extract(f"^{_AMOUNT}$").set_axis(known)
    if cells.map(parts[2]).count() <= cells.count() / 2:
        return cells
    other, units = ",."[mark == ","], parts[1].fillna("") + parts[3].fillna("").str.strip()
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:[ '’\{other}]\d{{3}})+)"
    digits = parts[0] + parts[2]
    plain = digits.str.fullmatch(rf"[+-]?{whole}(?:\{mark}\d*)?(?:[eE][+-]?\d+)?").fillna(False) & (
        units == units.mode()[0]
    )
    digits = (
        digits[plain.astype(bool)]
        .str.replace(rf"[ '’\{other}]", "", regex=True)
        .str.replace(",", ".")
    )
    # Python's own reading is exact, where pandas' may miss the last digit.
    numbers = cells.map({text: _number(own) for text, own in digits.items()})
    if (bad := numbers.isna() & cells.notna()).any():
        raise fault(
            column,
            bad,
            "is not a plain number like the others; mend it, or list the column in drop_columns",
        )
    return numbers


def naming_rows(name: str, column: pd.Series) -> str | None:
    """Say why a column names rows, and so is no input."""
    spelled, known = words(name), column.dropna()
    if (
        not name
        or _ID_WORDS & set(spelled)
        or spelled in (["index"], ["row"])
        or re.search("[a-z]ID$", name)
    ):
        return "its name says that it names rows"
    distinct = known.nunique()
    if known.dtype.kind in "iuf" and distinct == len(known) >= 10 and (known % 1 == 0).all():
        return "it numbers the rows" if known.max() - known.min() < 1.5 * len(known) else None
    is_text = known.dtype.kind not in "biufM"
    return (
        "nearly every row has a text of its own"
        if is_text and distinct > max(10, len(known) / 2)
        else None
    )


def doubt(column: pd.Series) -> str | None:
    """Say why an input might name rows all the same."""
    known = column.dropna()
    if known.dtype.kind not in "iufM" or known.nunique() < max(10, len(known) / 5):
        return None
    if known.is_monotonic_increasing or known.is_monotonic_decreasing:
        return "follows the order of the rows"
    whole = known.dtype.kind != "M" and (known % 1 == 0).all()
    return "is another whole number in each row" if whole and known.is_unique else None


def encoded(column: pd.Series, train: np.ndarray) -> tuple[list[np.ndarray], str]:
    """Return a column's inputs, and what was done. Only the rows `train` decide how."""
    if column.dtype.kind == "M":
        days = (column - column.iloc[train].min()) / pd.Timedelta(days=1)
        (filled,), done = encoded(days, train)
        periods = (365.2425, 7, 1) if (filled % 1).any() else (365.2425, 7)
        cycles = [
            wave(2 * np.pi * filled / period) for period in periods for wave in (np.sin, np.cos)
        ]
        return [filled, *cycles], done.replace("numbers", "dates, as days and their cycles")
    if column.dtype.kind in "biuf":
        if not (gaps := int(column.isna().sum())):
            return [column.to_numpy(getattr(column.dtype, "numpy_dtype", None))], "numbers"
        numbers = column.astype(float)
        median = float(np.nan_to_num(numbers.iloc[train].median()))
        return [
            numbers.fillna(median).to_numpy()
        ], f"numbers, with {gaps} missing set to the median, {median:g}"
    texts = column.astype(object).fillna("").astype(str).str.casefold()
    kinds = sorted(texts.iloc[train].value_counts().sort_index().nlargest(_MOST_CATEGORIES).index)
    others = int((~texts.isin(kinds)).sum())
    done = f"{len(kinds)} categories, one input each" + f"; {others} row(s) are in none" * bool(
        others
    )
    return [(texts == kind).to_numpy(float) for kind in kinds], done + "; missing is one" * (
        "" in kinds
    )


def _number(text: str) -> float:
    return int(text) if text.lstrip("+-").isdigit() and len(text) < 16 else float(text)


def _dates(cells: pd.Series, fault: Fault) -> pd.Series:
    """Days come first if any date can only be read so."""
    pairs = cells.str.extract(r"^(\d\d?)[-/. ](\d\d?)[-/. ]").astype(float)
    day_first, month_first = (bool((pairs[place] > 12).any()) for place in (0, 1))
    if day_first == month_first and (unclear := pairs[0].notna() & (pairs[0] != pairs[1])).any():
        raise fault(
            cells, unclear, "may have its day or its month first; write dates as 2024-12-31"
        )
    dates = pd.to_datetime(cells, errors="coerce", format="mixed", dayfirst=day_first, utc=True)
    if (bad := dates.isna() & cells.notna()).any():
        raise fault(cells, bad, "is not a date like the others")
    return dates
