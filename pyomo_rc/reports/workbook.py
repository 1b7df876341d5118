"""A report's tables as an Excel workbook, with a sheet for each."""

import io
import math
import numbers
from typing import Any

import pandas as pd

from pyomo_rc.errors import DataError
from pyomo_rc.reports.document import Document, Table, printable

_MOST_ROWS, _MOST_COLUMNS = 1_048_576 - 3, 16_384
"""Excel's limits, less the rows of the head and the note."""
_WIDTHS = 12, 100


def render(document: Document) -> bytes:
    import openpyxl  # only a workbook needs it

    summary = pd.DataFrame(
        {"Result": list(document.summary), document.title: list(document.summary.values())}
    )
    warnings = pd.DataFrame({"Warnings": document.warnings or [document.remark_on_warnings]})
    tables = [Table("Summary", summary), Table("Warnings", warnings)]
    tables += [table for table in document.tables + document.appendix if not table.frame.empty]
    for table in tables:
        rows, columns = table.frame.shape
        if rows > _MOST_ROWS or columns > _MOST_COLUMNS:
            raise DataError(
                f"The table {table.title!r} has {rows:,} rows and {columns:,} columns, more than "
                "a sheet holds. Write an .html report, or use to_csv() on the result's tables."
            )
    book, content = openpyxl.Workbook(write_only=True), io.BytesIO()
    for table in tables:
        _fill(book.create_sheet(table.title), table)
    book.save(content)
    return content.getvalue()


def _fill(sheet: Any, table: Table) -> None:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    def text(value: object, is_bold: bool = False) -> Any:
        own = WriteOnlyCell(sheet, printable(value))
        # Else "=1+1" is a formula. The prefix keeps it text when someone edits the cell.
        own.data_type, own.quotePrefix = "s", True
        if is_bold:
            own.font = Font(name="Calibri", size=11, bold=True)
        return own

    def cell(value: Any) -> Any:
        if not isinstance(value, numbers.Real) or math.isinf(value):
            return text(value) if str(value) else None
        return None if math.isnan(value) else value

    for k, (name, column) in enumerate(table.frame.head(100).items(), 1):
        longest = max(len(own) for own in (str(name), *column) if isinstance(own, str))
        width = min(max(longest + 2, _WIDTHS[0]), _WIDTHS[1])
        sheet.column_dimensions[get_column_letter(k)].width = width
    sheet.freeze_panes = "A2"
    sheet.append([text(name, is_bold=True) for name in table.frame.columns])
    for row in table.frame.itertuples(index=False):
        sheet.append([cell(value) for value in row])
    if table.note:
        sheet.append([])
        sheet.append([text(table.note)])
