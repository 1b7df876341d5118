"""What the report of a fit holds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_rc import plotting
from pyomo_rc.reports.document import Document, Figure, Table
from pyomo_rc.reports.shared_parts import by_name, with_index


def fit_contents(fit: Any, units: Mapping[str, str], job: dict[str, Any] | None) -> Document:
    intervals, residuals = fit.intervals, fit.residuals
    summary: dict[str, Any] = {
        "Fitted values": len(intervals),
        "Measurements": int(residuals.count().sum()),
    }
    if job and "confidence" in job["options"]:
        summary["Confidence of the intervals"] = f"{100 * float(job['options']['confidence']):g} %"
    estimates = {
        name.replace("_", " ").capitalize(): column.to_numpy() for name, column in intervals.items()
    }
    scatter = {
        "Measurements": residuals.count().to_numpy(),
        "Mean": residuals.mean().to_numpy(),
        "Root mean square": np.sqrt((residuals**2).mean().to_numpy()),
        "Largest": residuals.abs().max().to_numpy(),
    }
    each = residuals.set_axis([plotting.label(str(name), units) for name in residuals], axis=1)
    tables = [
        Table(
            "Parameters",
            by_name(intervals.index, units, estimates),
            "The intervals are linearized, and assume independent errors.",
        ),
        Table("Correlations", with_index(fit.correlation, "Name")),
        Table("Residuals", by_name(residuals.columns, units, scatter), "Measured less fitted."),
        Table("All residuals", with_index(each, "cycle"), is_on_page=False),
    ]
    figures = [Figure("Measured (dots) and fitted (lines), for up to six outputs", fit.plot)]
    return Document("Parameter fit", job, summary, tables, figures)
