"""Render a report as an Excel workbook, with a sheet for each whole table and no figures."""

import io
import math
import numbers
from typing import TYPE_CHECKING

import pandas as pd

from pyomo_rc.errors import DataError
from pyomo_rc.reports.document import Document, Table, printable
from pyomo_rc.reports.frames import key_value_frame

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

_MOST_ROWS, _MOST_COLUMNS = 1_048_576 - 3, 16_384
"""Excel's limits, less the header, the note and the blank row above it."""
_NARROWEST, _WIDEST = 12, 100
"""The range of a column's width, in characters."""
_MEASURED_ROWS = 100
"""A column is as wide as the longest text in so many first rows."""


def render(document: Document) -> bytes:
    """Return the .xlsx file.

    Raises:
        DataError: If a table is larger than a sheet.
    """
    import openpyxl  # only a workbook needs it

    summary = key_value_frame(document.summary, "Result", document.title)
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
    book = openpyxl.Workbook(write_only=True)
    for table in tables:
        _write_table(book.create_sheet(table.title), table)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _write_table(sheet: "Worksheet", table: Table) -> None:
    """Write a frozen header, the rows and the note. Numbers stay numbers, and the rest is text."""
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    def text_cell(value: object, is_bold: bool = False) -> "Cell":
        cell = WriteOnlyCell(sheet, printable(value))
        cell.data_type = "s"  # or else "=1+1" would be a formula
        cell.quotePrefix = True  # keeps it text when someone edits the cell
        if is_bold:
            cell.font = Font(name="Calibri", size=11, bold=True)
        return cell

    def body_cell(value: object) -> "Cell | numbers.Real | None":
        if isinstance(value, numbers.Real) and not math.isinf(value):  # Excel has no infinity
            return None if math.isnan(value) else value
        return text_cell(value) if str(value) else None

    for number, (header, column) in enumerate(table.frame.head(_MEASURED_ROWS).items(), 1):
        longest = max(len(text) for text in (str(header), *column) if isinstance(text, str))
        width = min(max(longest + 2, _NARROWEST), _WIDEST)
        sheet.column_dimensions[get_column_letter(number)].width = width
    sheet.freeze_panes = "A2"
    sheet.append([text_cell(header, is_bold=True) for header in table.frame.columns])
    for row in table.frame.itertuples(index=False):
        sheet.append([body_cell(value) for value in row])
    if table.note:
        sheet.append([])
        sheet.append([text_cell(table.note)])
