"""Tables for a terminal of any width and encoding. Users' text is never read as markup."""

import io
import sys
from collections.abc import Iterable, Sequence
from contextlib import redirect_stdout
from itertools import groupby
from pathlib import Path

from rich import box
from rich.cells import cell_len
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from airfl.lab.report import findings, tables
from airfl.lab.report.results import Results
from airfl.lab.report.tables import Line, columns_of

_PLAIN = str.maketrans({"−": "-", "—": "-", "…": "."})
_LEAST_LABEL = 12
# Left out in this order where the terminal is narrow. The report has them all.
_EXPENDABLE = (
    "Side bits/round",
    "Minus ideal",
    "Uses/round",
    "Worst client",
    "Side share",
    "Airtime (s)",
)


def console(stderr: bool = False) -> Console:
    """Return a console that prints text as it is."""
    return Console(stderr=stderr, force_jupyter=False, markup=False, highlight=False, emoji=False)


def show(item: RenderableType, stderr: bool = False, wrap: bool = True) -> None:
    """Print `item`, with plain signs where the stream's encoding lacks the proper ones."""
    own = console(stderr)
    with own.capture() as captured:
        own.print(item, soft_wrap=not wrap)
    text = captured.get()
    if not own.encoding.startswith("utf"):
        text = text.translate(_PLAIN).encode(own.encoding, "replace").decode(own.encoding)
    print(text, end="", file=sys.stderr if stderr else sys.stdout)


def say(text: str) -> None:
    """Tell the user something on the side, in one line."""
    show(text, stderr=True, wrap=False)


def show_results(results: Results, page: Path) -> None:
    """Print the summary, the cost to the target, the findings, and where the report is."""
    show_lines(tables.summary_lines(results))
    show(tables.caption(results))
    show(f"\n{findings.target_caption(results)}")
    show_lines(findings.ranking_lines(results))
    for sentence in findings.sentences(results):
        show(sentence)
    show(f"Report: {page}", wrap=False)


def as_text(results: Results) -> str:
    """Return the summary as plain text."""
    with redirect_stdout(io.StringIO()) as text:
        show_lines(tables.summary_lines(results))
        show(tables.caption(results))
    return text.getvalue().rstrip()


def show_lines(lines: Sequence[Line]) -> None:
    """Print a table for each group of lines, and their notes beneath it."""
    if not (columns := columns_of(lines)):
        return
    # Without its spaces an interval cannot be broken across lines.
    texts = [
        {k: v if k == "Scheme" else v.replace(" ± ", "±") for k, v in line.cells.items()}
        for line in lines
    ]
    widths = {
        name: 2 + max(map(cell_len, (*name.split(), *(own.get(name, "") for own in texts))))
        for name in columns[1:]
    }
    for name in dict.fromkeys((*_EXPENDABLE, *reversed(columns[3:]))):
        if sum(widths.values()) + _LEAST_LABEL > console().width:
            widths.pop(name, None)
    header = [columns[0], *widths]
    for group, pairs in groupby(zip(lines, texts, strict=True), lambda pair: pair[0].group):
        members = list(pairs)
        table = text_table(header, ([own.get(name, "—") for name in header] for _, own in members))
        table.title = Text(group) if group else None
        show(table)
        for line, own in members:
            if line.notes:
                at = f" at {own['SNR (dB)']} dB" if own.get("SNR (dB)", "—") != "—" else ""
                show(f"{own['Scheme']}{at}: {'; '.join(line.notes)}.")


def text_table(header: list[str], body: Iterable[list[str]], left: tuple[int, ...] = (0,)) -> Table:
    """Return a table in which only the `left` columns, those of words, may be folded."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    rows = list(body)
    for index, name in enumerate(header):
        if index in left:
            table.add_column(Text(name), overflow="fold")
        else:
            width = max(map(cell_len, (*name.split(), *(row[index] for row in rows))))
            table.add_column(Text("\n".join(_wrapped(name, width))), justify="right", no_wrap=True)
    for row in rows:
        table.add_row(*map(Text, row))
    return table


def _wrapped(name: str, width: int) -> list[str]:
    return [name] if len(name) <= width else name.split()
