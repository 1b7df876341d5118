"""Read a CSV or Excel file row by row, whatever its encoding and separator.

This is the reader's first stage. It knows no model: where it must choose a separator or a
worksheet, it takes the one in which the caller's `HeaderScore` recognizes the most names.
"""

import codecs
import csv
import itertools
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, cast

from pyomo_rc.errors import DataError, listing
from pyomo_rc.storage import FilePath

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell

Row = tuple[int, list[object]]
"""A row's number in its file, and its cells."""
HeaderScore = Callable[[Sequence[object]], int]
"""Counts the cells of a row that are names which the process knows."""

HEADER_SEARCH_ROWS = 200
"""The header must lie within so many rows. Those above it may hold titles and remarks."""

# Limits that keep a wrong or damaged file from filling the memory.
_MOST_BYTES = 200_000_000
_MOST_ROWS = 5_000_000
_MOST_STRING_TABLE_BYTES = 50_000_000
"""A workbook's table of strings is held whole, at several times this size."""
_LONGEST_LINE = 1 << 20
"""In characters. Text is scanned in chunks of this length, and each must hold a line break."""

_SIGNATURE_BYTES = 400
"""So many of a file's first bytes tell its type and its encoding."""
_ZIP_SIGNATURE = b"PK\x03\x04"
_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"
_GZIP_SIGNATURE = b"\x1f\x8b"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = ",;\t|"
_DOS_END_OF_FILE = "\x1a"
_FORMAT_LITERAL = re.compile(r'"[^"]*"|\\.')
"""Literal text in a workbook's number format. A percent sign there does not scale the number."""


class Percent(float):
    """A cell that a workbook shows as a percentage: 0.95 for 95 %."""


def read_rows(
    path: FilePath, sheet: str | None, score: HeaderScore
) -> tuple[Iterator[Row], str | None]:
    """Open a file, and return its rows and its separator, which is None for a workbook."""
    try:
        if Path(path).stat().st_size > _MOST_BYTES:
            raise DataError(f"{path} is above the limit of {_MOST_BYTES:,} bytes.")
        with open(path, "rb") as file:
            first_bytes = file.read(_SIGNATURE_BYTES)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    if first_bytes.startswith(_ZIP_SIGNATURE):
        return _workbook_rows(path, sheet, score), None
    if first_bytes.startswith((_OLD_EXCEL_SIGNATURE, _GZIP_SIGNATURE)):
        raise DataError(
            f"{path} is an old or locked Excel file, or compressed. Save it as .xlsx or .csv."
        )
    if sheet is not None:
        raise DataError(f"{path} is not an Excel file, so it has no sheet {sheet!r}.")
    encoding = _detect_encoding(path, first_bytes)

    def score_of_separator(separator: str) -> int:
        return _best_score(_text_rows(path, encoding, separator, strict=False), score)

    separator = max(_SEPARATORS, key=score_of_separator)
    return _text_rows(path, encoding, separator, strict=True), separator


def _best_score(rows: Iterator[Row], score: HeaderScore) -> int:
    """Score the row that is most like a header."""
    return max((score(cells) for _, cells in itertools.islice(rows, HEADER_SEARCH_ROWS)), default=0)


def _detect_encoding(path: FilePath, first_bytes: bytes) -> str:
    """Find the first likely encoding in which the whole file decodes.

    The same pass counts the lines, so that too long a file is refused before any is parsed.
    """
    encodings = [name for mark, name in _BYTE_ORDER_MARKS if first_bytes.startswith(mark)][:1]
    if not encodings and first_bytes.count(0) > len(first_bytes) / 4:
        # In UTF-16, every other byte of ASCII text is zero.
        is_little_endian = first_bytes[1::2].count(0) > first_bytes[::2].count(0)
        encodings = ["utf-16-le" if is_little_endian else "utf-16-be"]
    # Numbers are the same in every 8-bit code page, so a wrong guess can only spoil a name.
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        try:
            with open(path, encoding=encoding) as file:
                chunks = iter(lambda: file.read(_LONGEST_LINE), "")
                line_breaks = [chunk.count("\n") for chunk in chunks]
        except UnicodeError as error:
            cause = error
            continue
        if sum(line_breaks) > _MOST_ROWS:
            raise DataError(f"{path} is above the limit of {_MOST_ROWS:,} rows.")
        if not all(line_breaks[:-1]):
            raise DataError(f"{path} has a line of over {_LONGEST_LINE:,} characters.")
        return encoding
    raise DataError(f"The file is truncated or damaged: {cause}.")


def _text_rows(path: FilePath, encoding: str, separator: str, strict: bool) -> Iterator[Row]:
    """Split a text file into rows. Unless `strict`, as when a separator is on trial, none fails."""
    with open(path, encoding=encoding, newline="") as file:
        lines = (line.rstrip(_DOS_END_OF_FILE) for line in file)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        previous_line = 0
        try:
            for cells in reader:
                spans_lines = reader.line_num > previous_line + 1
                if strict and spans_lines and any(_holds_rows(cell, separator) for cell in cells):
                    raise DataError(
                        f"Row {reader.line_num} ends a quote that swallows the rows before it."
                    )
                previous_line = reader.line_num
                yield reader.line_num, cast(list[object], cells)
        except csv.Error as error:
            if strict:
                raise DataError(f"Row {reader.line_num} cannot be read: {error}.") from None


def _holds_rows(cell: str, separator: str) -> bool:
    """Whether a quoted cell looks like several rows, as it does after a stray quotation mark."""
    return cell.count(separator) > 1 and len(cell.splitlines()) > 1


def _workbook_rows(path: FilePath, sheet: str | None, score: HeaderScore) -> Iterator[Row]:
    """Yield the rows of the named worksheet, or else of the only one that has a header."""
    import openpyxl  # only a workbook needs it

    try:
        # openpyxl gives either the cells' values or their formulas, so the file is opened twice.
        with open(path, "rb") as value_file, open(path, "rb") as formula_file:
            for part in zipfile.ZipFile(value_file).infolist():
                limit = _MOST_BYTES if "worksheets/" in part.filename else _MOST_STRING_TABLE_BYTES
                if part.file_size > limit:
                    raise DataError(f"{path} unpacks to more than the limit. Save it as .csv.")
            values = openpyxl.load_workbook(value_file, read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(formula_file, read_only=True, data_only=False)
            titles = [worksheet.title for worksheet in values.worksheets]
            if sheet is not None and sheet not in titles:
                raise DataError(f"The workbook has no sheet {sheet!r}, only {listing(titles)}.")
            if sheet:
                with_data = [sheet]
            else:
                with_data = [
                    title
                    for title in titles
                    if _best_score(_sheet_rows(values, formulas, title), score) > 1
                ]
            if len(with_data) > 1:
                raise DataError(
                    f"The sheets {listing(with_data)} all hold data. Pass read_data(sheet=)."
                )
            if with_data:
                yield from _sheet_rows(values, formulas, with_data[0])
    except DataError:  # it is a ValueError too
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        ValueError,
        OSError,
        SyntaxError,
    ) as error:
        raise DataError(f"The file is damaged, or not an .xlsx workbook: {error}.") from None


def _sheet_rows(values: "Workbook", formulas: "Workbook", title: str) -> Iterator[Row]:
    """Yield one worksheet's rows, from the workbook opened for its values and for its formulas."""
    value_sheet, formula_sheet = values[title], formulas[title]
    for worksheet in (value_sheet, formula_sheet):
        worksheet.reset_dimensions()  # some programs write wrong ones
    rows = zip(value_sheet.rows, formula_sheet.values, strict=False)
    for number, (cells, row_formulas) in enumerate(rows, 1):
        yield number, [_cell_value(*pair) for pair in zip(cells, row_formulas, strict=True)]


def _cell_value(cell: "ReadOnlyCell", formula: object) -> object:
    """Return what a worksheet's cell holds.

    A formula that was never calculated has no value. Its text is returned, so that it is refused
    later and does not pass for a gap.
    """
    if cell.data_type != "n":
        return cell.value
    if cell.value is None:
        return formula
    number_format = cell.number_format or ""
    is_percent = "%" in number_format and "%" in _FORMAT_LITERAL.sub("", number_format)
    return Percent(cell.value) if is_percent else cell.value
