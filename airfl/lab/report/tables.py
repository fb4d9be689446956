"""Results as CSV, LaTeX and terminal tables. Users' labels stay text in each."""

import csv
import io
import math
from collections.abc import Iterable, Mapping
from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text

from airfl.lab.report.results import Estimate, Results, Summary

ROUND_COLUMNS = (
    *("scheme", "snr_db", "seed", "round", "accuracy", "loss", "nmse", "channel_uses", "power"),
    *("airtime_s", "side_bits", "side_airtime_s", "transmit_power", "received_snr_db"),
    *("silent_share", "lost_values", "clients", "left_out", "plan", "status"),
)
_LATEX = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a row's \\, these two would be read as its options.
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
    "−": "$-$",
    "—": "---",
}


def to_csv(rows: Iterable[Mapping[str, Any]], columns: Iterable[str]) -> str:
    """Return CSV text. Text that a spreadsheet would run as a formula gets a leading quote."""
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, list(columns), extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    for row in rows:
        risky = {
            key for key, v in row.items() if isinstance(v, str) and v.startswith(tuple("=+-@"))
        }
        writer.writerow({key: f"'{value}" if key in risky else value for key, value in row.items()})
    return buffer.getvalue()


def rounds_csv(results: Results) -> str:
    """Return a row a round."""
    return to_csv(results.rows, ROUND_COLUMNS)


def summary_csv(results: Results) -> str:
    """Return a row for each scheme and SNR, with each interval's half-width as `*_ci95`."""
    rows = []
    for entry in results.summary:
        row: dict[str, Any] = {}
        for name, value in vars(entry).items():
            pair = isinstance(value, Estimate)
            row |= {name: value.mean, f"{name}_ci95": value.margin} if pair else {name: value}
        rows.append(row)
    return to_csv(rows, rows[0])


def cells(results: Results) -> list[list[str]]:
    """Return the summary as text, header first, with schemes side by side at each SNR."""
    header = ["Scheme", "SNR (dB)", "Accuracy", "Minus ideal", "NMSE (dB)"]
    header += ["Uses/round", "Side bits/round", "Airtime (s)", "Power", "Notes"]
    entries = sorted(results.summary, key=lambda e: (not results.is_ideal(e.scheme), e.snr_db))
    table = [header, *(_row(entry, results.is_ideal(entry.scheme)) for entry in entries)]
    return table if any(row[-1] for row in table[1:]) else [row[:-1] for row in table]


def caption(results: Results) -> str:
    """Say what the table's numbers are."""
    seeds = results.config["seeds"]
    spread = f"Means over {seeds} seeds ± 95% Student-t intervals."
    if seeds == 1:
        spread = "One seed, so no intervals: small differences in accuracy may be chance."
    missing = (
        f" Unfinished: {results.missing_runs} runs are missing." if results.missing_runs else ""
    )
    return f"Test accuracy after round {results.config['rounds']}. {spread}{missing}"


def latex(results: Results) -> str:
    """Return a `tabular` for the booktabs package."""
    header, *body = (
        " & ".join(cell.translate(str.maketrans(_LATEX)) for cell in row) + r" \\"
        for row in cells(results)
    )
    lines = [
        rf"% Needs \usepackage{{booktabs}}. {caption(results).replace('±', '+/-')}",
        rf"\begin{{tabular}}{{l{'r' * (len(cells(results)[0]) - 1)}}}",
        *(r"\toprule", header, r"\midrule", *body, r"\bottomrule"),
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def terminal(results: Results) -> Table:
    """Return the summary for a terminal, leaving the wider columns to the report."""
    header, *body = ([*row[:3], *row[4:6], *row[7:]] for row in cells(results))
    # Without its spaces an interval stays on one line in 80 columns.
    table = text_table(
        header, ([row[0], *(c.replace(" ± ", "±") for c in row[1:])] for row in body)
    )
    table.caption = Text(caption(results))
    return table


def text_table(header: list[str], body: Iterable[list[str]], left: tuple[int, ...] = (0,)) -> Table:
    """Return a terminal table whose cells are never read as markup, and never cut short."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(header):
        table.add_column(name, justify="left" if index in left else "right", overflow="fold")
    for row in body:
        table.add_row(*map(Text, row))
    return table


def number(value: float, form: str) -> str:
    """Format a number, with a dash for one that does not exist."""
    return "—" if math.isnan(value) else format(value, form).replace("-", "−")


def _estimate(estimate: Estimate, form: str) -> str:
    margin = "" if math.isnan(estimate.margin) else f" ± {estimate.margin:{form.lstrip('+z')}}"
    return number(estimate.mean, form) + margin


def _row(entry: Summary, ideal: bool) -> list[str]:
    notes = {
        f"{entry.diverged} of {entry.diverged + entry.seeds} diverged": entry.diverged,
        f"{entry.left_out} replies left out": entry.left_out,
        "power over 1": entry.power > 1.01,
    }
    radio = [
        _estimate(entry.nmse_db, ".1f"),
        number(entry.channel_uses, ",.0f"),
        number(entry.side_bits, ",.0f"),
        number(entry.airtime_s, ",.2f"),
        number(entry.power, ".2f"),
    ]
    return [
        entry.scheme,
        "—" if ideal else number(entry.snr_db, "g"),
        _estimate(entry.accuracy, ".3f"),
        _estimate(entry.gap_to_ideal, "+z.4f"),
        *(["—"] * len(radio) if ideal else radio),
        "; ".join(note for note, applies in notes.items() if applies),
    ]
