"""Render a report as one self-contained HTML page, whose size does not grow with the result's.

Long tables are cut short, and figures are embedded as pixels. The template is `pages/report.html`.
"""

import base64
import io
import math
import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pyomo_rc import pages
from pyomo_rc.reports.document import Document, Table, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_MOST_ROWS, _MOST_COLUMNS = 200, 30
_DOTS_PER_INCH = 130
_DECIMATION_BINS = 2000
"""A long curve is cut into so many bins, which is more than a figure has pixels across."""
_MOST_POINTS = 5 * _DECIMATION_BINS
"""A shorter curve gains too little from decimation."""


@dataclass(frozen=True)
class _PageTable:
    """A table as the template takes it. `head` and `is_number` have an item for each column."""

    title: str
    note: str
    head: list[str]
    is_number: list[bool]
    rows: list[list[str]]


def render(document: Document) -> bytes:
    """Return the page as UTF-8."""
    tables = [table for table in document.tables if table.is_on_page]
    return pages.render(
        "report",
        title=document.title,
        summary={name: _cell_text(value) for name, value in document.summary.items()},
        warnings=[printable(warning) for warning in document.warnings[:_MOST_ROWS]],
        warning_count=len(document.warnings),
        remark=document.remark_on_warnings,
        tables=[_page_table(table) for table in tables if not table.frame.empty],
        appendix=[_page_table(table) for table in document.appendix if not table.frame.empty],
        figures=[
            (printable(figure.caption), _base64_png(figure.draw())) for figure in document.figures
        ],
    )


def _cell_text(value: object) -> str:
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Real):
        return "" if math.isnan(value) else f"{float(value) + 0.0:.6g}"  # the sum turns -0 into 0
    return printable(value)


def _page_table(table: Table) -> _PageTable:
    """Format the part of a table that fits on a page, without its blank columns."""
    frame = table.frame.iloc[:_MOST_ROWS, :_MOST_COLUMNS]
    note = table.note
    for what, shown, total in zip(("rows", "columns"), frame.shape, table.frame.shape, strict=True):
        if shown < total:
            note += f" These are the first {shown} of {total:,} {what}; an .xlsx report has all."
    has_content = (frame.notna() & frame.ne("")).any().to_numpy()
    frame = frame.loc[:, has_content]
    return _PageTable(
        title=table.title,
        note=note,
        head=[printable(name) for name in frame.columns],
        is_number=[pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes],
        rows=[[_cell_text(cell) for cell in row] for row in frame.itertuples(index=False)],
    )


def _base64_png(figure: "Figure") -> str:
    """Draw a figure as pixels, which unlike vectors take the same room for any number of cycles."""
    texts = list(figure.texts)
    legends = list(figure.legends)
    for ax in figure.axes:
        texts += [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts]
        legends += filter(None, [ax.get_legend()])
        for line in ax.lines:
            _decimate(line)
    texts += [text for legend in legends for text in legend.texts]
    # A user's names must not be parsed as formulas. That is switched off text by text, since
    # Matplotlib's settings serve all threads, and the ticks may need formulas.
    for text in texts:
        text.set(text=printable(text.get_text()), parse_math=False, usetex=False)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=_DOTS_PER_INCH)
    return base64.b64encode(png.getvalue()).decode()


def _decimate(line: "Line2D") -> None:
    """Reduce a long curve to the extremes of each bin, so it draws quickly and loses no spike."""
    x, y = np.asarray(line.get_xydata()).T
    if len(y) <= _MOST_POINTS:
        return
    selected = {0, len(y) - 1}
    for points in np.array_split(np.arange(len(y)), _DECIMATION_BINS):
        finite = points[np.isfinite(y[points])]
        if len(finite):
            selected.update(finite[[y[finite].argmin(), y[finite].argmax()]])
        else:
            selected.add(points[0])  # so that the gap stays visible
    in_order = sorted(selected)
    line.set_data(x[in_order], y[in_order])
