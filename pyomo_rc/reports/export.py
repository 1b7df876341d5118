"""Write a report in the format that its suffix names."""

import datetime
import os
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from pyomo_rc import storage
from pyomo_rc.errors import DataError, warn
from pyomo_rc.reports import provenance, web_page, workbook
from pyomo_rc.reports.document import Document, Table

_FORMATS = {".html": web_page.render, ".xlsx": workbook.render}


def write_report(path: storage.FilePath, contents: Callable[[], Document]) -> None:
    """The name is checked first, since the `contents` may take a while."""
    is_path = isinstance(path, str | os.PathLike)
    render = _FORMATS.get(Path(path).suffix.lower()) if is_path else None
    if render is None:
        raise DataError(
            f"A report's file name must end in .html (a page) or .xlsx (its tables), not {path!r}."
        )
    document = contents()
    document.summary["Report written"] = f"{datetime.datetime.now(datetime.UTC):%Y-%m-%d %H:%M} UTC"
    document.appendix = _origin(document)
    with storage.reporting(f"write {path}"):
        storage.write_whole(path, render(document))


def warn_if_named_like_a_table_or_page(path: storage.FilePath) -> None:
    if (suffix := Path(path).suffix.lower()) in (*_FORMATS, ".csv", ".htm", ".xls"):
        warn(
            f"save wrote JSON to {path}, which only load can open: it is no {suffix} file. For a "
            'workbook or a page, use report("study.xlsx") or report("study.html").'
        )


def _origin(document: Document) -> list[Table]:
    job = document.job or {"name": "", "options": {}, "versions": {}}
    options = pd.DataFrame(job["options"].items(), columns=["Option", "Value"])
    versions = pd.DataFrame(
        [
            (name, job["versions"].get(name, "not recorded"), version)
            for name, version in provenance.versions().items()
        ],
        columns=["Software", "Computed with", "Reported with"],
    )
    return [
        Table("Options", options, f"The arguments of {job['name']}."),
        Table("Versions", versions),
    ]
