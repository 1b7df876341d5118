"""Parse the rows below a table's header into one array for each column.

The rows are parsed in chunks, so that a large file is never held as Python objects.
"""

import collections
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_rc.data.columns import AXIS_COLUMNS, TIME_COLUMNS, Column, NameResolver
from pyomo_rc.data.files import Percent, Row
from pyomo_rc.data.parsing import FAULT_TEXTS, NumberParser, is_number, text_of
from pyomo_rc.data.timestamps import is_compact_date
from pyomo_rc.data.user_hints import MOST_CYCLES, UserHints, as_list
from pyomo_rc.errors import DataError, listing, warn

MOST_VALUES = 20_000_000
"""A larger table is refused before it fills the memory."""
_CELLS_PER_CHUNK = 50_000
_MOST_FOOTER_ROWS = 8
"""So many rows at the end of a table may be totals or counts."""
_FOOTER_WORDS = re.compile(r"(?i)\b(rows?|records?|totals?|count|sum|zeilen|summe)\b")


@dataclass(frozen=True)
class ParsedTable:
    """A table's body. The dicts are keyed by column, and each array has the shape (rows,).

    Attributes:
        rows: Each row's number in the source.
        columns: What the header says of each column.
        arrays: The numbers in a column, or for a column of text the indices into its `categories`.
        categories: The distinct cells of each column of text, such as tags, flags or timestamps.
        is_percent: The cells that a workbook shows as percentages. Empty for a text file.
        is_fault: The cells that hold a text for a fault in place of a number.
    """

    rows: np.ndarray
    columns: dict[str, Column]
    arrays: dict[str, np.ndarray]
    categories: dict[str, list[object]]
    is_percent: dict[str, np.ndarray]
    is_fault: dict[str, np.ndarray]

    @property
    def is_long(self) -> bool:
        """Whether each row holds one tag's value, and not one of each signal."""
        return "tag" in self.categories


def parse_table(
    header: Row,
    body: Iterator[Row],
    columns: dict[str, Column],
    separator: str | None,
    resolver: NameResolver,
    hints: UserHints,
) -> ParsedTable:
    """Parse the `columns` of the `body`. The `separator` is None unless it is a text file's."""
    is_long = {"tag", "value"} <= columns.keys()
    if is_long:
        body = _rows_of_known_tags(body, columns["tag"], resolver)
    body = _without_footer(body, [columns[name] for name in AXIS_COLUMNS if name in columns])
    width = max(k for k, cell in enumerate(header[1]) if text_of(cell)) + 1
    rows_are_cycles = not columns.keys() & {*TIME_COLUMNS, "tag"}
    fault_texts = [code for code in as_list(hints.fault_codes) if not is_number(code)]

    parser = NumberParser(hints.decimal)
    codes: dict[str, dict[object, int]] = {}  # for each column of text, by distinct cell
    row_chunks: list[np.ndarray] = []
    value_chunks = collections.defaultdict[str, list[np.ndarray]](list)
    percent_chunks = collections.defaultdict[str, list[np.ndarray]](list)
    fault_chunks = collections.defaultdict[str, list[np.ndarray]](list)
    row_count = 0
    while chunk := list(itertools.islice(body, _CELLS_PER_CHUNK // width + 1)):
        rows = [number for number, _ in chunk]
        is_first_chunk = not row_count
        row_count += len(chunk)
        if row_count * len(columns) > MOST_VALUES or (rows_are_cycles and row_count > MOST_CYCLES):
            limit = f"{MOST_CYCLES:,} cycles" if rows_are_cycles else f"{MOST_VALUES:,} values"
            raise DataError(f"Row {rows[-1]} takes the data above the limit of {limit}.")
        _pad_rows(chunk, width, separator)
        row_chunks.append(np.array(rows, np.int32))
        for name, column in columns.items():
            cells = [row[column.index] for _, row in chunk]
            if is_first_chunk and _is_text_column(name, columns, cells[0], hints):
                codes[name] = {}
            if fault_texts:
                replacement = "" if name in codes else "bad"
                cells = [replacement if cell in fault_texts else cell for cell in cells]
            if name in codes:
                values = _encode(cells, codes[name])
            else:
                values = parser.parse(cells, rows, name)
            value_chunks[name].append(values)
            fault_chunks[name].append(_find_fault_texts(cells, values))
            if separator is None:
                percent_chunks[name].append(np.array([type(cell) is Percent for cell in cells]))
    if not row_count:
        resolver.warn_of_unknown()
        what = "no tag that the process knows" if is_long else "no data"
        raise DataError(f"There is {what} below the header in row {header[0]}.")
    parser.check_decimal_mark(separator)
    return ParsedTable(
        rows=np.concatenate(row_chunks),
        columns=columns,
        # Each column's chunks are released as soon as they are joined.
        arrays={name: np.concatenate(value_chunks.pop(name)) for name in list(value_chunks)},
        categories={name: list(distinct) for name, distinct in codes.items()},
        is_percent={name: np.concatenate(masks) for name, masks in percent_chunks.items()},
        is_fault={name: np.concatenate(masks) for name, masks in fault_chunks.items()},
    )


def _encode(cells: Sequence[object], codes: dict[object, int]) -> np.ndarray:
    """Replace each cell by its number in `codes`, to which new cells are added."""
    # NaN is unequal to itself, and would get a new number each time.
    numbers = [codes.setdefault(cell if cell == cell else "", len(codes)) for cell in cells]
    return np.array(numbers, np.int32)


def _find_fault_texts(cells: Sequence[object], values: np.ndarray) -> np.ndarray:
    """Mark the gaps that hold a text such as "I/O Timeout", and are not merely empty."""
    is_fault = np.isnan(values)
    gaps = np.flatnonzero(is_fault).tolist()
    is_fault[gaps] = [bool(cells[k]) and text_of(cells[k]).lower() in FAULT_TEXTS for k in gaps]
    return is_fault


def _is_text_column(
    name: str, columns: dict[str, Column], first_cell: object, hints: UserHints
) -> bool:
    """Whether a column holds timestamps, flags, tags or units, and not numbers."""
    if name in TIME_COLUMNS:
        is_date = is_compact_date(first_cell) and not columns[name].unit
        return is_date or bool(hints.time_format) or not is_number(first_cell)
    holds_flags = name.endswith("quality") and not name.startswith("'")
    return holds_flags or (name in ("tag", "unit") and "value" in columns)


def _pad_rows(chunk: list[Row], width: int, separator: str | None) -> None:
    """Extend short rows to the header's width. In a text file, all must have that width."""
    for number, cells in chunk:
        if separator and (len(cells) < width or any(map(text_of, cells[width:]))):
            raise DataError(
                f"Row {number} has {len(cells)} cells, but the header has {width}. Look for a "
                "lost or extra separator, or a decimal comma in a comma-separated file."
            )
        cells += [None] * (width - len(cells))


def _cell(row: Row, column: Column) -> object:
    cells = row[1]
    return cells[column.index] if column.index < len(cells) else None


def _rows_of_known_tags(
    body: Iterator[Row], tag_column: Column, resolver: NameResolver
) -> Iterator[Row]:
    """Drop the rows of other tags before they are parsed, since they may hold anything.

    Spellings of a tag that differ only in case are replaced by the first of them.
    """
    standard_spelling: dict[object, object] = {}  # None for a tag that is dropped
    first_spellings: dict[tuple[str, str], object] = {}
    for row in body:
        number, cells = row
        tag = _cell(row, tag_column)
        if tag not in standard_spelling:
            name, _ = resolver.resolve(tag, f"Row {number}")
            standard_spelling[tag] = None
            if name is not None and resolver.is_signal(name):
                key = name, text_of(tag).casefold()
                standard_spelling[tag] = first_spellings.setdefault(key, tag)
        if standard_spelling[tag] is not None:
            cells[tag_column.index] = standard_spelling[tag]
            yield row
        elif tag_column.index >= len(cells):  # a row that is cut short is refused later
            yield row


def _without_footer(body: Iterator[Row], axis_columns: Sequence[Column]) -> Iterator[Row]:
    """Drop the last rows if they have no time or cycle number, as totals and counts do.

    `axis_columns` are the columns of those, with any cycle number first.
    """

    def axis_texts(row: Row) -> list[str]:
        return [text_of(_cell(row, column)) for column in axis_columns]

    def is_data(row: Row) -> bool:
        texts = [text for text in axis_texts(row) if text]
        return bool(texts) and all(
            re.search(r"\d", text) and not _FOOTER_WORDS.search(text) for text in texts
        )

    tail = collections.deque[Row]()
    for row in body:
        tail.append(row)
        if len(tail) > _MOST_FOOTER_ROWS:
            yield tail.popleft()
    data_rows = max((k + 1 for k, row in enumerate(tail) if is_data(row)), default=len(tail))
    if data_rows > 1 and len(axis_columns) > 1:
        previous, last = axis_texts(tail[data_rows - 2]), axis_texts(tail[data_rows - 1])
        if _sums_the_counter(previous, last):
            data_rows -= 1
    if footer := [str(number) for number, _ in itertools.islice(tail, data_rows, None)]:
        warn(
            f"The last row(s), {listing(footer)}, have no time or cycle. They are taken for "
            "totals or counts, and left out."
        )
    yield from itertools.islice(tail, data_rows)


def _sums_the_counter(previous: list[str], last: list[str]) -> bool:
    """Whether the last row is an unlabelled total: it has no time, and over twice the count.

    Each list holds a row's cycle number and then its times.
    """
    has_lost_its_time = all(previous) and not any(last[1:])
    are_numbers = all(texts[0].replace(".", "", 1).isdecimal() for texts in (previous, last))
    return has_lost_its_time and are_numbers and float(last[0]) > 2 * float(previous[0])
