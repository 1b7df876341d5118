"""Choose the tables and the figure that report a parameter fit."""

from collections.abc import Mapping

import numpy as np

from pyomo_rc import plotting
from pyomo_rc.reports.document import Document, Illustration, Table
from pyomo_rc.reports.frames import index_as_columns, quantity_frame
from pyomo_rc.reports.protocols import FitResult
from pyomo_rc.reports.provenance import JobRecord


def fit_contents(fit: FitResult, units: Mapping[str, str], job: JobRecord | None) -> Document:
    """Build the report of a fit. `units` are those of its parameters and outputs, by name."""
    intervals, residuals = fit.intervals, fit.residuals
    summary: dict[str, object] = {
        "Fitted values": len(intervals),
        "Measurements": int(residuals.count().sum()),
    }
    if job and "confidence" in job["options"]:
        summary["Confidence of the intervals"] = f"{100 * float(job['options']['confidence']):g} %"
    estimates = {
        name.replace("_", " ").capitalize(): column.to_numpy() for name, column in intervals.items()
    }
    statistics = {
        "Measurements": residuals.count().to_numpy(),
        "Mean": residuals.mean().to_numpy(),
        "Root mean square": np.sqrt((residuals**2).mean().to_numpy()),
        "Largest": residuals.abs().max().to_numpy(),
    }
    headers = [plotting.label(str(name), units) for name in residuals]
    all_residuals = index_as_columns(residuals.set_axis(headers, axis=1), "cycle")
    tables = [
        Table(
            "Parameters",
            quantity_frame(intervals.index, units, estimates),
            "The intervals are linearized, and assume independent errors.",
        ),
        Table("Correlations", index_as_columns(fit.correlation, "Name")),
        Table(
            "Residuals",
            quantity_frame(residuals.columns, units, statistics),
            "Measured less fitted.",
        ),
        Table("All residuals", all_residuals, is_on_page=False),
    ]
    figures = [Illustration("Measured (dots) and fitted (lines), for up to six outputs", fit.plot)]
    return Document("Parameter fit", job, summary, tables, figures)
