"""Results as CSV, and as the cells of text that the page, LaTeX and the terminal all show."""

import csv
import io
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from airfl.lab.report.ranking import cost_of
from airfl.lab.report.results import Estimate, Results, Summary

# Those of format 1, which stay first and in this order. Any other column of the rows follows.
_ROUND_COLUMNS = (
    *("scheme", "snr_db", "seed", "round", "accuracy", "loss", "nmse", "channel_uses", "power"),
    *("airtime_s", "side_bits", "side_airtime_s", "transmit_power", "received_snr_db"),
    *("silent_share", "lost_values", "clients", "left_out", "plan", "status"),
)
_GAIN_SLACK = _SIDE_SLACK = 0.2


@dataclass(frozen=True)
class Line:
    """One row of a table: its group of rows, its text by column, and what a reader must know."""

    group: str
    cells: dict[str, str]
    notes: list[str]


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
    others = {column for row in results.rows for column in row} - set(_ROUND_COLUMNS)
    return to_csv(results.rows, [*_ROUND_COLUMNS, *sorted(others)])


def summary_csv(results: Results) -> str:
    """Return `summary_rows` as CSV."""
    rows = summary_rows(results)
    return to_csv(rows, dict.fromkeys(column for row in rows for column in row))


def summary_rows(results: Results) -> list[dict[str, Any]]:
    """Return a row for each entry of the summary, with each interval's half-width as `*_ci95`."""
    rows = []
    for entry in results.summary:
        own = {name: value for name, value in vars(entry).items() if not isinstance(value, dict)}
        own |= vars(cost_of(results, entry.scheme, entry.snr_db, entry.point))
        axes = {f"sweep.{axis}" if axis in own else axis: v for axis, v in entry.point.items()}
        metrics = {f"mean_{k}" if k in own else k: v for k, v in entry.metrics.items()}
        tuned = {f"tuned.{name}": value for name, value in entry.tuned.items()}
        row: dict[str, Any] = {}
        for name, value in (own | metrics | axes | tuned).items():
            pair = isinstance(value, Estimate)
            row |= {name: value.mean, f"{name}_ci95": value.margin} if pair else {name: value}
        rows.append(row)
    return rows


def clients_csv(results: Results) -> str:
    """Return what each client spent in each run."""
    return to_csv(results.clients, dict.fromkeys(name for row in results.clients for name in row))


def models_csv(results: Results) -> str:
    """Return which run each saved model is from."""
    columns = ["scheme", "snr_db", "seed", *results.axes, "file"]
    rows = ((*run, path.name) for run, path in results.models.items())
    return to_csv((dict(zip(columns, row, strict=True)) for row in rows), columns)


def summary_lines(results: Results) -> list[Line]:
    """Return the summary as text, with schemes side by side at each point and SNR."""

    def order(entry: Summary) -> tuple[Any, ...]:
        point = [results.axes[axis].index(value) for axis, value in entry.point.items()]
        return point, entry.snr_db != math.inf, entry.snr_db

    return [_line(results, entry) for entry in sorted(results.summary, key=order)]


def columns_of(lines: Iterable[Line]) -> list[str]:
    """Return the columns that say anything."""
    cells = [cell for line in lines for cell in line.cells.items()]
    filled = {name for name, text in cells if text != "—"}
    return [name for name in dict(cells) if name in filled]


def caption(results: Results) -> str:
    """Say what the table's numbers are."""
    counts = sorted({entry.seeds + entry.diverged for entry in results.summary}) or [0]
    seeds = str(counts[0]) if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
    text = f"Means over {seeds} seeds ± 95% Student-t intervals."
    if counts == [1]:
        text = f"One seed, so no intervals: small differences in {results.score} may be chance."
    if diverged := sum(entry.diverged for entry in results.summary):
        text += f" {diverged} run(s) diverged, and count at their last {results.score}."
    if results.missing_runs:
        text += f" Unfinished: {results.missing_runs} runs are missing."
    if any(row["channel_uses"] and "long_term_power" not in row for row in results.rows):
        text += " Transmit power is an upper bound for runs that did not record each client."
    varied = "rounds" in results.axes or any(
        "rounds" in own for own in results.config.get("override", {}).values()
    )
    when = "the last round" if varied else f"round {results.config['rounds']}"
    split = "Validation" if results.config.get("validation") else "Test"
    return f"{split} {results.score} after {when}. {text}"


def number(value: float, form: str) -> str:
    """Format a number, with a dash for one that does not exist."""
    if (
        math.isfinite(value)
        and "f" in form
        and value
        and not 0.001 <= abs(value) < 1e8
        and "z" not in form
    ):
        form = ".1e"
    return "—" if math.isnan(value) else format(value, form).replace("-", "−")


def significant(value: float) -> str:
    """Format a cost, which may be of any size, to three digits."""
    return number(value, ",.0f" if 100 <= value < 1e6 else ".3g")


def interval(estimate: Estimate, form: str) -> str:
    """Format a mean with its interval."""
    margin = "" if math.isnan(estimate.margin) else f" ± {estimate.margin:{form.lstrip('+z')}}"
    return number(estimate.mean, form) + margin


def _line(results: Results, entry: Summary) -> Line:
    limit = results.config.get("channel", {}).get("power_limit", 1)
    limit = entry.point.get("channel.power_limit", limit)
    tried = results.config.get("tune", {})
    notes = {
        "outdated: airfl has since corrected such runs, so run the study again": entry.outdated,
        f"side information is {entry.side_share:.0%} of the airtime": entry.side_share
        > _SIDE_SLACK,
        f"{entry.diverged} of {entry.diverged + entry.seeds} diverged": entry.diverged,
        f"{entry.left_out} replies left out": entry.left_out,
        f"transmit power reached {significant(entry.peak_transmit_power)} in a round": (
            entry.transmit_power > 1.05 * limit or entry.peak_transmit_power > 2 * limit
        ),
        f"over the power limit in {entry.over_limit} round(s)": entry.over_limit
        and entry.transmit_power > 1.05 * limit,
        f"gain {entry.gain.mean:.2f}, so its step is not the others'": abs(entry.gain.mean - 1)
        > _GAIN_SLACK,
        f"median NMSE {number(entry.median_nmse_db, '.1f')} dB": entry.nmse_db.mean
        - entry.median_nmse_db
        > 3,
        f"{entry.failed_blocks} code blocks failed": entry.failed_blocks,
        "symbol power over 1": entry.power > 1.01,
        **{
            f"{name} is at the edge of those tried": value in (tried[name][0], tried[name][-1])
            for name, value in entry.tuned.items()
            if len(tried.get(name, ())) > 2
        },
    }
    radio = {
        "NMSE (dB)": interval(entry.nmse_db, "z.1f"),
        "Gain": number(entry.gain.mean, "z.2f"),
        "Uses/round": number(entry.channel_uses, ",.0f"),
        "Side bits/round": number(entry.side_bits, ",.0f"),
        "Airtime (s)": significant(entry.airtime_s),
        "Side share": number(entry.side_share, "z.0%"),
        "Transmit power": number(entry.transmit_power, ".2f"),
    }
    regression = results.score == "loss"
    cells = {
        "Scheme": entry.scheme,
        "SNR (dB)": "—"
        if entry.snr_db == math.inf and not entry.channel_uses
        else number(entry.snr_db, "g"),
        "Accuracy": interval(entry.accuracy, "z.3f"),
        "Loss": interval(entry.loss, ".3g") if regression else "—",
        "Worst client": number(entry.worst_accuracy.mean, "z.3f"),
        "Minus ideal": interval(entry.gap_to_ideal, "+z.3g" if regression else "+z.4f"),
        **{name: interval(value, ".3g") for name, value in entry.metrics.items()},
        **(dict.fromkeys(radio, "—") if results.is_ideal(entry.scheme) else radio),
        **{name: str(value) for name, value in entry.tuned.items()},
    }
    return Line(
        results.describe(entry.point), cells, [note for note, holds in notes.items() if holds]
    )
