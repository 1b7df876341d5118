"""Read a CSV or Excel file row by row, whatever its encoding and separator."""

import codecs
import csv
import itertools
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from pyomo_rc.errors import DataError, listing
from pyomo_rc.storage import FilePath

Row = tuple[int, list[Any]]
"""A row's number in its file, and its cells."""
Score = Callable[[Sequence[Any]], int]
"""How many cells of a row are names that the process knows."""

MOST_BYTES, MOST_ROWS = 200_000_000, 5_000_000
_MOST_TEXT = 50_000_000
"""A workbook's table of strings is held whole, at several times this size."""
_CHUNK, _LONGEST_LINE = 1 << 20, 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
TITLE_ROWS = 200
_LITERAL = re.compile(r'"[^"]*"|\\.')
"""In a workbook's number format. A percent sign there does not scale the number."""


class Percent(float):
    """A cell that a workbook shows as a percentage: 0.95 for 95 %."""


def best_score(rows: Iterator[Row], score: Score) -> int:
    return max((score(cells) for _, cells in itertools.islice(rows, TITLE_ROWS)), default=0)


def read_rows(path: FilePath, sheet: str | None, score: Score) -> tuple[Iterator[Row], str | None]:
    """The rows, and the separator of a text file."""
    try:
        if Path(path).stat().st_size > MOST_BYTES:
            raise DataError(f"{path} is above the limit of {MOST_BYTES:,} bytes.")
        with open(path, "rb") as file:
            head = file.read(400)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    if head.startswith(b"PK\x03\x04"):
        return _workbook_rows(path, sheet, score), None
    if head.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise DataError(
            f"{path} is an old or locked Excel file, or compressed. Save it as .xlsx or .csv."
        )
    if sheet is not None:
        raise DataError(f"{path} is not an Excel file, so it has no sheet {sheet!r}.")
    encoding = _encoding(path, head)
    separator = max(
        ",;\t|", key=lambda mark: best_score(_split(path, encoding, mark, False), score)
    )
    return _split(path, encoding, separator, True), separator


def _encoding(path: FilePath, head: bytes) -> str:
    """It also counts the lines, so that too long a file is refused before any is parsed."""
    encodings = [name for mark, name in _MARKS if head.startswith(mark)][:1]
    if not encodings and head.count(0) > len(head) / 4:
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    # Numbers are the same in every 8-bit code page, so a wrong guess can only spoil a name.
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        try:
            with open(path, encoding=encoding) as file:
                counts = [text.count("\n") for text in iter(lambda: file.read(_CHUNK), "")]
        except UnicodeError as error:
            cause = error
            continue
        if sum(counts) > MOST_ROWS:
            raise DataError(f"{path} is above the limit of {MOST_ROWS:,} rows.")
        if not all(counts[:-1]):
            raise DataError(f"{path} has a line of over {_LONGEST_LINE:,} characters.")
        return encoding
    raise DataError(f"The file is truncated or damaged: {cause}.")


def _split(path: FilePath, encoding: str, separator: str, strict: bool) -> Iterator[Row]:
    with open(path, encoding=encoding, newline="") as file:
        lines = (line.rstrip("\x1a") for line in file)
        reader, before = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
        try:
            for cells in reader:
                several = strict and reader.line_num > before + 1
                if several and any(
                    c.count(separator) > 1 and len(c.splitlines()) > 1 for c in cells
                ):
                    raise DataError(
                        f"Row {reader.line_num} ends a quote that swallows the rows before it."
                    )
                yield (before := reader.line_num), cells
        except csv.Error as error:
            if strict:
                raise DataError(f"Row {reader.line_num} cannot be read: {error}.") from None


def _workbook_rows(path: FilePath, sheet: str | None, score: Score) -> Iterator[Row]:
    import openpyxl

    try:
        with open(path, "rb") as first, open(path, "rb") as second:
            for part in zipfile.ZipFile(first).infolist():
                if part.file_size > (MOST_BYTES if "worksheets/" in part.filename else _MOST_TEXT):
                    raise DataError(f"{path} unpacks to more than the limit. Save it as .csv.")
            books = [
                openpyxl.load_workbook(file, read_only=True, data_only=file is first)
                for file in (first, second)
            ]
            names = [page.title for page in books[0].worksheets]
            if sheet is not None and sheet not in names:
                raise DataError(f"The workbook has no sheet {sheet!r}, only {listing(names)}.")
            holding = (
                [sheet] if sheet else [n for n in names if best_score(_cells(books, n), score) > 1]
            )
            if len(holding) > 1:
                raise DataError(
                    f"The sheets {listing(holding)} all hold data. Pass read_data(sheet=)."
                )
            yield from _cells(books, holding[0]) if holding else ()
    except DataError:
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


def _cells(books: list[Any], sheet: str) -> Iterator[Row]:
    """A formula that was never calculated has no value; as text it is refused, not skipped."""
    pages = [book[sheet] for book in books]
    for page in pages:
        page.reset_dimensions()  # some programs write wrong ones
    for number, (cells, formulas) in enumerate(
        zip(pages[0].rows, pages[1].values, strict=False), 1
    ):
        pairs = zip(cells, formulas, strict=True)
        yield number, [_value(cell, formula) for cell, formula in pairs]


def _value(cell: Any, formula: Any) -> Any:
    if cell.data_type != "n":
        return cell.value
    if cell.value is None:
        return formula
    is_percent = "%" in (shown := cell.number_format or "") and "%" in _LITERAL.sub("", shown)
    return Percent(cell.value) if is_percent else cell.value
