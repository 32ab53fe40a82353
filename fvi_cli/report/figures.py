"""The style that all figures share, and how panels become an image file. Only `fvi plot` loads matplotlib."""

import io
import math
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from fvi_cli.report.table import text

Panel = Callable[[Any], None]  # draws on the matplotlib axes that it is given

# Okabe and Ito's, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_STYLE: Any = {
    "font.family": "serif",
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 7,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,  # TrueType, since many journals refuse the default Type 3
    "svg.hashsalt": "fvi",  # Otherwise the ids in an SVG file are random.
}
_NO_DATE = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}  # The same figure is then the same file.
_DOTS_PER_INCH = 200
_MOST_COLUMNS = 3

# In inches. A panel suits one column of a paper, and gets more room when it is alone.
_PANEL_WIDTH = 3.4
_PANEL_HEIGHT = 2.8
_EXTRA_WIDTH_ALONE = 1.4
_EXTRA_HEIGHT_ALONE = 0.5


def escaped(label: Any) -> str:
    """A user's words, never read as mathematics nor hidden from a legend."""
    shown = text(label).replace("$", r"\$")
    if shown.startswith("_"):
        return " " + shown
    return shown


def _column_count(panel_count: int) -> int:
    if panel_count == 4:  # Two by two leaves no gap.
        return 2
    return min(panel_count, _MOST_COLUMNS)


def render(panels: Sequence[Panel], format: str) -> bytes:
    """The content of a png, pdf or svg file that has the panels in a grid."""
    columns = _column_count(len(panels))
    rows = math.ceil(len(panels) / columns)
    width = _PANEL_WIDTH * columns
    height = _PANEL_HEIGHT * rows
    if len(panels) == 1:
        width += _EXTRA_WIDTH_ALONE
        height += _EXTRA_HEIGHT_ALONE

    buffer = io.BytesIO()
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(width, height), layout="constrained")
        for number, panel in enumerate(panels, start=1):
            panel(figure.add_subplot(rows, columns, number))
        figure.savefig(buffer, format=format, dpi=_DOTS_PER_INCH, metadata=_NO_DATE.get(format))
    return buffer.getvalue()
