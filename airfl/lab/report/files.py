"""From results to files: CSV, figures, a LaTeX table and one HTML page."""

from os import PathLike
from pathlib import Path

from airfl.lab.report import latex, tables
from airfl.lab.report.results import Results
from airfl.lab.sweep.store import write_atomically


def write_report(results: Results, folder: str | PathLike[str]) -> Path:
    """Write the tables, the figures and `report.html` into `folder`; return the page's path."""
    from airfl.lab.report import page, plots, style  # matplotlib is slow to import

    folder = Path(folder)
    if not results.rows:
        raise ValueError(f"no run in {folder} has finished yet, so there is nothing to report")
    source = latex.table(results)
    write_atomically(folder / "rounds.csv", tables.rounds_csv(results))
    write_atomically(folder / "summary.csv", tables.summary_csv(results))
    if results.clients:
        write_atomically(folder / "clients.csv", tables.clients_csv(results))
    write_atomically(folder / "table.tex", source)
    if results.models and next(iter(results.models.values())).parent == folder / "models":
        write_atomically(folder / "models" / "index.csv", tables.models_csv(results))
    figures = {}
    with style.applied(f"{results.config['schemes']}{results.axes}"):
        for name, draw in plots.figures(results).items():
            plot = draw()
            files = style.save(plot.figure, folder / "figures" / name)
            figures[name] = plot.caption, files if plot.shows_anything else {}
    for old in (folder / "figures").glob("*_by_*.p[nd][gf]"):  # of an axis that the study has lost
        if old.stem not in figures and old.stem.startswith(
            ("accuracy_by_", "nmse_by_", "loss_by_")
        ):
            old.unlink()
    write_atomically(folder / "report.html", page.render(results, figures, source))
    return folder / "report.html"
