"""The data figures of Liu, Gong and Huang's paper on digital AirComp, and its stated numbers."""

from os import PathLike
from pathlib import Path

from airfl.lab.paper import detection_figures, error_figures
from airfl.lab.paper.claims import Claim, check_claims, claims_table
from airfl.lab.paper.related import check_related
from airfl.lab.paper.simulation import PAPER_VALUES, Simulator
from airfl.lab.report import style
from airfl.lab.report.tables import to_csv
from airfl.lab.sweep.store import write_atomically

__all__ = ["Claim", "claims_table", "reproduce"]

_FIGURES = (
    detection_figures.symbol_distribution,
    detection_figures.decision_boundaries,
    detection_figures.r_lambert_branches,
    error_figures.quantization_tradeoff,
    error_figures.error_by_snr,
    error_figures.latency_by_clients,
    error_figures.operating_regions,
    error_figures.ube_by_precision,
    error_figures.adaptive_slicing,
)


def reproduce(out: str | PathLike[str], values: int = PAPER_VALUES) -> list[Claim]:
    """Write each figure as PNG, PDF and CSV, and return the paper's numbers beside ours.

    `values` is the number of values a client in each simulation.
    """
    out, simulator = Path(out), Simulator(values)
    with style.applied():
        for draw in _FIGURES:
            chart = draw(simulator)
            style.save(chart.figure, out / draw.__name__)
            write_atomically(out / f"{draw.__name__}.csv", to_csv(chart.rows, chart.rows[0]))
    claims = check_claims(simulator) + check_related()
    write_atomically(out / "claims.csv", to_csv(map(vars, claims), vars(claims[0])))
    return claims
