"""From results to files: CSV, figures, a LaTeX table and one HTML page."""

from os import PathLike
from pathlib import Path

from airfl.lab.report import tables
from airfl.lab.report.results import Results
from airfl.lab.sweep.store import write_atomically


def write_report(results: Results, folder: str | PathLike[str]) -> Path:
    """Write the tables, the figures and `report.html` into `folder`; return the page's path."""
    from airfl.lab.report import page, plots, style  # matplotlib is slow to import

    folder = Path(folder)
    if not results.rows:
        raise ValueError(f"no run in {folder} has finished yet, so there is nothing to report")
    write_atomically(folder / "rounds.csv", tables.rounds_csv(results))
    write_atomically(folder / "summary.csv", tables.summary_csv(results))
    write_atomically(folder / "table.tex", tables.latex(results))
    with style.applied():
        figures = {
            name: style.save(draw(results), folder / "figures" / name)
            for name, draw in plots.FIGURES.items()
        }
    write_atomically(folder / "report.html", page.render(results, figures))
    return folder / "report.html"
