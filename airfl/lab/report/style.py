"""One look for all figures, readable without colour vision and in greyscale."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from airfl.lab.sweep.store import write_atomically

# Okabe and Ito's palette, without its yellow, which is faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
MARKERS = "os^DvP<X>*h"
_DASHES = ("-", "--", "-.", (0, (1, 1)))

_SETTINGS: Any = {
    "text.parse_math": False,  # a label with dollar signs stays text
    "text.usetex": False,
    "font.size": 9,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.markersize": 4.5,
    "lines.linewidth": 1.4,
    "figure.constrained_layout.use": True,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}


@contextmanager
def applied() -> Iterator[None]:
    """Use the style for a while, and leave the caller's matplotlib settings alone."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("once", "Glyph")
        yield


def series(index: int) -> dict[str, Any]:
    """Return the colour, marker and dashes of the `index`-th line."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": MARKERS[index % len(MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markerfacecolor": "none",  # so that schemes that tie stay visible
    }


def plain_log_axis(axis: Any) -> None:
    """Label a logarithmic axis without math text, which the style turns off."""
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def save(figure: Figure, stem: Path) -> dict[str, bytes]:
    """Write `stem`.png and `stem`.pdf, and return their content by format."""
    contents = {}
    for kind, metadata in (("png", None), ("pdf", {"CreationDate": None})):
        buffer = io.BytesIO()
        figure.savefig(buffer, format=kind, dpi=150, metadata=metadata)
        contents[kind] = buffer.getvalue()
        write_atomically(stem.with_name(f"{stem.name}.{kind}"), contents[kind])
    return contents
