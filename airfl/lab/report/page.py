"""The report as one HTML file that loads nothing."""

import base64
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from html import escape
from typing import Any

import numpy as np
import tomli_w

import airfl
from airfl.lab.report import findings, tables
from airfl.lab.report.results import Results
from airfl.lab.settings.tables import flattened

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 72rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
.figures { display: flex; flex-wrap: wrap; gap: 1.5rem; align-items: flex-start; }
figure { flex: 0 1 30rem; margin: 0; }
img { max-width: 100%; }
figcaption, .note { color: #555; font-size: .9rem; }
.scroll, pre { overflow-x: auto; }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .4rem; text-align: right; white-space: nowrap; }
th, td:first-child, td.note { white-space: normal; vertical-align: bottom; }
td.note { padding: 0 .4rem .3rem 1.5rem; }
th:first-child, td:first-child { text-align: left; }
th[colspan] { padding-top: 1rem; }
th { border-bottom: 1px solid #1a1a1a; }
tr.first td { border-top: 1px solid #ccc; }
pre { background: #f5f5f5; padding: 1rem; font-size: .85rem; }
summary { cursor: pointer; margin: .5rem 0; }
a { color: #0072b2; }
"""
_MOST_COLUMNS = 11  # beside the scheme and the SNR
_NOTES = (
    "Runs with one seed share their first weights, partition and batch order, so “minus ideal” is "
    "paired by seed; an interval that holds zero shows no difference, and about one in twenty "
    "leaves zero out by chance. Gain is the share of the true update in the received one. "
    "NMSE is the error of the "
    "aggregated update, averaged over a run's rounds. Airtime covers the whole run, side bits "
    "included. Transmit power is the largest mean of any one client over a run. The worst "
    "client's accuracy shares each test class among the clients as training does."
)


def render(results: Results, figures: dict[str, tuple[str, dict[str, bytes]]], latex: str) -> str:
    """Return the page. `figures` holds each caption, and its PNG and PDF if it has a panel."""
    config, title = results.config, escape(results.config["title"])
    config = config | {axis: f"varied {axis}" for axis in results.axes if axis in config}
    setup = (
        f"{config['model']} on {config['dataset']}, {config['clients']} clients, "
        f"{config['partition']} partition, {config['strategy']}, {config['rounds']} rounds."
    )
    setup += f" {_channel(results)}"
    drawn = [_figure(name, *own) for name, own in figures.items()]
    versions = ", ".join(f"{name} {number}" for name, number in results.versions.items())
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{title}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{title}</h1>
<p>{escape(setup)} {escape(tables.caption(results))}</p>
<h2>Cost to the target</h2>
<p>{escape(findings.target_caption(results))}</p>
<div class="figures"><div class="scroll">{_table(findings.ranking_lines(results))}</div>
{"".join(drawn[:1])}</div>
<h2>Findings</h2>
<ul>{"".join(f"<li>{escape(sentence)}</li>" for sentence in findings.sentences(results))}</ul>
<div class="figures">{"".join(drawn[1:])}</div>
<h2>Summary</h2>
{_tables(tables.summary_lines(results))}
<p class="note">{_NOTES}</p>
<p class="note">{escape(" ".join(results.data))}</p>
<details><summary>LaTeX table</summary><pre>{escape(latex)}</pre></details>
<details><summary>Resolved config</summary>
<pre>{escape(tomli_w.dumps(results.config))}</pre></details>
<p class="note">{escape(versions)}</p>
</body>
</html>
"""


def fragment(results: Results) -> str:
    """Return the summary, for a notebook's cell."""
    return f"{_table(tables.summary_lines(results))}<p>{escape(tables.caption(results))}</p>"


def _channel(results: Results) -> str:
    """Name the channel by the options that are not at their defaults."""
    config = results.config

    def options(settings: Mapping[str, Any]) -> str:
        named = flattened({key: settings.get(key) or {} for key in ("cell", "channel")})
        chosen = (
            f"{key.removeprefix('channel.')} = {value}"
            for key, value in named.items()
            if key not in results.axes and value != _default(key, bool(config.get("cell")))
        )
        return ", ".join(chosen)

    text = f"Channel: {options(config) or 'a sum with noise, and no fading'}."
    if config.get("cell") and "fading" not in text and "ofdm" not in text:
        text = f"{text[:-1]}, Rayleigh fading."
    for label, own in config.get("override", {}).items():
        text += f" For {label}: {options(own)}." * bool(options(own))
    varied = [axis for axis in results.axes if axis.startswith(("channel.", "cell."))]
    text += f" Varied: {', '.join(varied)}." * bool(varied)
    return text + " Side information is free." * (config.get("side_information") == "free")


def _default(key: str, on_cell: bool) -> Any:
    *_, part, name = key.split(".")
    kinds = {"ofdm": airfl.OFDM, "channel": airfl.Cell if on_cell else airfl.Channel}
    return None if name == "profile" else getattr(kinds.get(part), name, None)


def _tables(lines: Sequence[tables.Line]) -> str:
    """Return as many tables as it takes for every column to be in view."""
    columns = tables.columns_of(lines)
    rest, count = columns[2:], math.ceil(len(columns[2:]) / _MOST_COLUMNS)
    parts = [
        [
            replace(
                line,
                cells={name: line.cells.get(name, "—") for name in (*columns[:2], *own)},
                notes=line.notes * (not place),
            )
            for line in lines
        ]
        for place, own in enumerate(np.array_split(rest, max(count, 1)))
    ]
    return "<br>".join(f'<div class="scroll">{_table(part)}</div>' for part in parts)


def _figure(name: str, caption: str, files: dict[str, bytes]) -> str:
    if not files:
        return f'<p class="note">{escape(caption)}</p>'
    png, pdf = (base64.b64encode(files[kind]).decode() for kind in ("png", "pdf"))
    text = escape(caption)
    link = f'<a download="{escape(name)}.pdf" href="data:application/pdf;base64,{pdf}">PDF</a>'
    image = f'<img alt="{text}" src="data:image/png;base64,{png}">'
    return f"<figure>{image}<figcaption>{text} {link}</figcaption></figure>\n"


def _table(lines: Sequence[tables.Line]) -> str:
    header = tables.columns_of(lines)
    rows = ["<tr>" + "".join(f'<th scope="col">{escape(name)}</th>' for name in header) + "</tr>"]
    for above, line in zip([None, *lines], lines, strict=False):
        if line.group != (above.group if above else ""):
            rows.append(f'<tr><th colspan="{len(header)}">{escape(line.group)}</th></tr>')
        new = above and above.cells.get("SNR (dB)") != line.cells.get("SNR (dB)")
        cells = [line.cells.get(name, "—") for name in header]
        start = '<tr class="first">' if new else "<tr>"
        rows.append(start + "".join(f"<td>{escape(cell)}</td>" for cell in cells) + "</tr>")
        if note := "; ".join(line.notes):
            rows.append(f'<tr><td class="note" colspan="{len(header)}">{escape(note)}</td></tr>')
    return "<table>\n" + "\n".join(rows) + "\n</table>"
