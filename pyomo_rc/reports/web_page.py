"""A report as one HTML page, whose size does not grow with the result's."""

import base64
import io
import math
import numbers
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc import pages
from pyomo_rc.reports.document import Document, Table, printable

_MOST_ROWS, _MOST_COLUMNS = 200, 30
_STRETCHES = 2000
"""A long curve is cut into so many, which is more than a figure has pixels across."""


def render(document: Document) -> bytes:
    return pages.render(
        "report",
        title=document.title,
        summary={name: _text(value) for name, value in document.summary.items()},
        warnings=[printable(own) for own in document.warnings[:_MOST_ROWS]],
        warning_count=len(document.warnings),
        remark=document.remark_on_warnings,
        tables=[_shown(own) for own in document.tables if own.is_on_page and not own.frame.empty],
        appendix=[_shown(own) for own in document.appendix if not own.frame.empty],
        figures=[(printable(own.caption), _png(own.draw())) for own in document.figures],
    )


def _text(value: Any) -> str:
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Real):
        return "" if math.isnan(value) else f"{float(value) + 0.0:.6g}"  # the sum turns -0 into 0
    return printable(value)


def _shown(table: Table) -> dict[str, Any]:
    frame, note = table.frame.iloc[:_MOST_ROWS, :_MOST_COLUMNS], table.note
    for kind, shown, whole in zip(("rows", "columns"), frame.shape, table.frame.shape, strict=True):
        if shown < whole:
            note += f" These are the first {shown} of {whole:,} {kind}; an .xlsx report has all."
    frame = frame.loc[:, (frame.notna() & frame.ne("")).any().to_numpy()]  # no blank columns
    return {
        "title": table.title,
        "note": note,
        "head": [printable(name) for name in frame.columns],
        "is_number": [pd.api.types.is_numeric_dtype(kind) for kind in frame.dtypes],
        "rows": [[_text(cell) for cell in row] for row in frame.itertuples(index=False)],
    }


def _png(figure: Any) -> str:
    """In base 64. Pixels, unlike vectors, take the same room for any number of cycles."""
    texts, legends = list(figure.texts), list(figure.legends)
    for ax in figure.axes:
        texts += [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts]
        legends += filter(None, [ax.get_legend()])
        for line in ax.lines:
            _thin(line)
    # Text by text, since Matplotlib's settings serve all threads, and ticks may need mathematics.
    for text in texts + [own for legend in legends for own in legend.texts]:
        text.set(text=printable(text.get_text()), parse_math=False, usetex=False)
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=130)
    return base64.b64encode(content.getvalue()).decode()


def _thin(line: Any) -> None:
    """Keep the extremes of each stretch of a long curve: it draws quickly, and no spike is lost."""
    x, y = line.get_xydata().T
    if len(y) <= 5 * _STRETCHES:
        return
    kept = {0, len(y) - 1}
    for stretch in np.array_split(np.arange(len(y)), _STRETCHES):
        known = stretch[np.isfinite(y[stretch])]
        kept.update(known[[y[known].argmin(), y[known].argmax()]] if len(known) else stretch[:1])
    line.set_data(x[sorted(kept)], y[sorted(kept)])
