"""Results as a notebook and a script show them."""

from typing import TYPE_CHECKING

import pandas as pd

from airfl import _checks
from airfl.lab.report import page, results, tables, terminal

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results(results.Results):
    __doc__ = results.Results.__doc__

    def __repr__(self) -> str:
        return terminal.as_text(self)

    def _repr_html_(self) -> str:
        return page.fragment(self)

    def to_frame(self, table: str = "summary") -> pd.DataFrame:
        """Return "summary", "rounds" or "clients" as plain numbers, as the CSV files have them."""
        kind = _checks.choice("table", table, ("summary", "rounds", "clients"))
        if kind == "summary":
            return pd.DataFrame(tables.summary_rows(self))
        return pd.DataFrame(self.rows if kind == "rounds" else self.clients)

    def figure(self, name: str = "accuracy_by_round") -> "Figure":
        """Return one of the report's figures, by the name of its file, to edit and to save."""
        from airfl.lab.report import plots, style  # matplotlib is slow to import

        figures = plots.figures(self)
        with style.applied(f"{self.config['schemes']}{self.axes}"):
            return figures[_checks.choice("figure", name, figures)]().figure
