"""Finish a report with its date, options and versions, and write it in the format of its suffix."""

import datetime
import os
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from pyomo_rc import storage
from pyomo_rc.errors import DataError, warn
from pyomo_rc.reports import web_page, workbook
from pyomo_rc.reports.document import Document, Table
from pyomo_rc.reports.frames import key_value_frame
from pyomo_rc.reports.provenance import JobRecord, software_versions

_RENDERERS = {".html": web_page.render, ".xlsx": workbook.render}


def write_report(path: storage.FilePath, build_document: Callable[[], Document]) -> None:
    """Write a report atomically. The file's name is checked first, as building may take a while."""
    is_path = isinstance(path, str | os.PathLike)
    render = _RENDERERS.get(Path(path).suffix.lower()) if is_path else None
    if render is None:
        raise DataError(
            f"A report's file name must end in .html (a page) or .xlsx (its tables), not {path!r}."
        )
    document = build_document()
    document.summary["Report written"] = f"{datetime.datetime.now(datetime.UTC):%Y-%m-%d %H:%M} UTC"
    document.appendix = _provenance_tables(document.job)
    with storage.as_data_error(f"write {path}"):
        storage.write_atomically(path, render(document))


def warn_if_named_like_a_table_or_page(path: storage.FilePath) -> None:
    """Point to `report` if `save`, which writes JSON, was given a name such as "study.xlsx"."""
    suffix = Path(path).suffix.lower()
    if suffix in (*_RENDERERS, ".csv", ".htm", ".xls"):
        warn(
            f"save wrote JSON to {path}, which only load can open: it is no {suffix} file. For a "
            'workbook or a page, use report("study.xlsx") or report("study.html").'
        )


def _provenance_tables(job: JobRecord | None) -> list[Table]:
    """Tabulate the job's options, and the versions that computed and that report the result."""
    job = job or JobRecord(name="", options={}, warnings=[], versions={})
    options = key_value_frame(job["options"], "Option", "Value")
    versions = pd.DataFrame(
        [
            (name, job["versions"].get(name, "not recorded"), version)
            for name, version in software_versions().items()
        ],
        columns=["Software", "Computed with", "Reported with"],
    )
    return [
        Table("Options", options, f"The arguments of {job['name']}."),
        Table("Versions", versions),
    ]
