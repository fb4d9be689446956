"""The report as one HTML file that loads nothing."""

import base64
from html import escape

import tomli_w

from airfl.lab.report import plots, tables
from airfl.lab.report.results import Results

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
.figures { display: flex; flex-wrap: wrap; gap: 1.5rem; }
figure { flex: 1 1 100%; margin: 0; }
figure:nth-child(-n+2) { flex-basis: 24rem; }
img { max-width: 100%; }
figcaption, .note { color: #555; font-size: .9rem; }
.scroll, pre { overflow-x: auto; }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .6rem; text-align: right; white-space: nowrap; }
th:first-child, td:first-child { text-align: left; }
th { border-bottom: 1px solid #1a1a1a; }
tr.first td { border-top: 1px solid #ccc; }
pre { background: #f5f5f5; padding: 1rem; font-size: .85rem; }
summary { cursor: pointer; margin: .5rem 0; }
a { color: #0072b2; }
"""
_NOTES = (
    "Runs with one seed share their first weights, partition and batch order, so “minus ideal” is "
    "paired by seed; an interval that holds zero shows no difference. NMSE is the error of the "
    "aggregated update, averaged over a run's rounds. Airtime covers the whole run, side bits "
    "included. Power is the largest mean symbol power of any client in any round. Diverged runs "
    "are counted in the notes and left out of the means."
)


def render(results: Results, figures: dict[str, dict[str, bytes]]) -> str:
    """Return the page. `figures` holds each figure's PNG and PDF."""
    config, title = results.config, escape(results.config["title"])
    setup = (
        f"{config['model']} on {config['dataset']}, {config['clients']} clients, "
        f"{config['partition']} partition, {config['strategy']}, {config['rounds']} rounds."
    )
    channel = config["channel"]
    if "fading" in channel:
        setup += f" Fading: {channel['fading']}, with {channel['power_control']} inversion."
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
<div class="figures">{"".join(_figure(name, files) for name, files in figures.items())}</div>
<h2>Summary</h2>
<div class="scroll">{_table(results)}</div>
<p class="note">{_NOTES}</p>
<details><summary>LaTeX table</summary><pre>{escape(tables.latex(results))}</pre></details>
<details><summary>Resolved config</summary><pre>{escape(tomli_w.dumps(config))}</pre></details>
<p class="note">{escape(versions)}</p>
</body>
</html>
"""


def _figure(name: str, files: dict[str, bytes]) -> str:
    png, pdf = (base64.b64encode(files[kind]).decode() for kind in ("png", "pdf"))
    text = escape(plots.FIGURES[name].__doc__ or name)
    link = f'<a download="{name}.pdf" href="data:application/pdf;base64,{pdf}">PDF</a>'
    image = f'<img alt="{text}" src="data:image/png;base64,{png}">'
    return f"<figure>{image}<figcaption>{text} {link}</figcaption></figure>\n"


def _table(results: Results) -> str:
    header, *body = tables.cells(results)
    lines = ["<tr>" + "".join(f'<th scope="col">{escape(name)}</th>' for name in header) + "</tr>"]
    for above, row in zip([body[0], *body], body, strict=False):
        start = '<tr class="first">' if row[1] != above[1] else "<tr>"
        lines.append(start + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>")
    return "<table>\n" + "\n".join(lines) + "\n</table>"
