"""Parse the rows below a table's header into an array for each column."""

import collections
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_rc.data.columns import TIMES, Column, Names
from pyomo_rc.data.files import Percent, Row
from pyomo_rc.data.parsing import FAULTS, Numbers, is_number, text_of
from pyomo_rc.data.timestamps import is_compact
from pyomo_rc.data.user_hints import MOST_CYCLES, Reading, listed
from pyomo_rc.errors import DataError, listing, warn

MOST_VALUES = 20_000_000
_CELLS_AT_A_TIME = 50_000
_MOST_CLOSING_ROWS = 8
_SUMMARY = re.compile(r"(?i)\b(rows?|records?|totals?|count|sum|zeilen|summe)\b")


@dataclass(frozen=True)
class Table:
    """Each array is (rows,).

    Attributes:
        arrays: By column. One that has `labels` holds their numbers.
        labels: The distinct cells of each column of text, such as tags, flags or timestamps.
        percent: By column, the cells that a workbook shows as percentages.
        faulty: By column of numbers, the cells that hold a text for a fault.
    """

    rows: np.ndarray
    columns: dict[str, Column]
    arrays: dict[str, np.ndarray]
    labels: dict[str, list[Any]]
    percent: dict[str, np.ndarray]
    faulty: dict[str, np.ndarray]

    @property
    def is_long(self) -> bool:
        return "tag" in self.labels


class _Labels:
    """A column that repeats a few cells, as numbers of the distinct ones."""

    def __init__(self) -> None:
        self.codes: dict[Any, int] = {}

    def __call__(self, cells: Sequence[Any], *_: Any) -> np.ndarray:
        codes = self.codes
        return np.array(
            [codes.setdefault(c if c == c else "", len(codes)) for c in cells], np.int32
        )


def _cell(row: Row, column: Column) -> Any:
    return row[1][column.place] if column.place < len(row[1]) else None


def _of_known_tags(body: Iterator[Row], tags: Column, names: Names) -> Iterator[Row]:
    """The other rows may hold anything, so they are dropped before they are parsed."""
    known: dict[Any, Any] = {}  # the first spelling of each tag, or None
    spellings: dict[tuple[str, str], Any] = {}
    for row in body:
        if (tag := _cell(row, tags)) not in known:
            name, _ = names.find(tag, f"Row {row[0]}")
            known[tag] = None
            if name is not None and names.is_model(name):
                known[tag] = spellings.setdefault((name, text_of(tag).casefold()), tag)
        if known[tag] is not None:
            row[1][tags.place] = known[tag]
            yield row
        elif tags.place >= len(row[1]):  # a row that is cut short is refused later
            yield row


def _without_closing_rows(body: Iterator[Row], clocks: Sequence[Column]) -> Iterator[Row]:
    """A row of totals or counts comes last, and has no time or number of a cycle.

    `clocks` are the columns of those, with any counter first.
    """

    def is_dated(row: Row) -> bool:
        texts = [text_of(_cell(row, column)) for column in clocks]
        return any(texts) and all(
            re.search(r"\d", text) and not _SUMMARY.search(text) for text in texts if text
        )

    last = collections.deque[Row]()
    for row in body:
        last.append(row)
        if len(last) > _MOST_CLOSING_ROWS:
            yield last.popleft()
    kept = max((k + 1 for k, row in enumerate(last) if is_dated(row)), default=len(last))
    if kept > 1 and len(clocks) > 1:  # a row without a label may still have summed the counter
        before, final = ([text_of(_cell(last[kept - k], c)) for c in clocks] for k in (2, 1))
        lost_its_time = all(before) and not any(final[1:])
        if (
            lost_its_time
            and before[0].replace(".", "", 1).isdecimal()
            and final[0].replace(".", "", 1).isdecimal()
        ):
            kept -= float(final[0]) > 2 * float(before[0])
    if closing := [str(number) for number, _ in itertools.islice(last, kept, None)]:
        warn(
            f"The last row(s), {listing(closing)}, have no time or cycle. They are taken for "
            "totals "
            "or counts, and left out."
        )
    yield from itertools.islice(last, kept)


def _holds_labels(name: str, columns: dict[str, Column], first: Any, options: Reading) -> bool:
    if name in TIMES:
        compact = is_compact(first) and not columns[name].unit
        return compact or bool(options.time_format) or not is_number(first)
    is_flag = name.endswith("quality") and not name.startswith("'")
    return is_flag or (name in ("tag", "unit") and "value" in columns)


def _fill_out(chunk: list[Row], width: int, separator: str | None) -> None:
    for number, cells in chunk:
        if separator and (len(cells) < width or any(map(text_of, cells[width:]))):
            raise DataError(
                f"Row {number} has {len(cells)} cells, but the header has {width}. Look for a "
                "lost or extra separator, or a decimal comma in a comma-separated file."
            )
        cells += [None] * (width - len(cells))


def read_table(
    header: Row,
    body: Iterator[Row],
    columns: dict[str, Column],
    separator: str | None,
    names: Names,
    options: Reading,
) -> Table:
    """`separator` is that of a text file, whose rows must all be as long as the header."""
    if is_long := {"tag", "value"} <= columns.keys():
        body = _of_known_tags(body, columns["tag"], names)
    body = _without_closing_rows(body, [columns[k] for k in ("cycle", *TIMES) if k in columns])
    numbers, labels, count = Numbers(options.decimal), dict[str, _Labels](), 0
    parts, percent, faulty = (
        collections.defaultdict[str, list[np.ndarray]](list) for _ in range(3)
    )
    all_rows: list[np.ndarray] = []
    codes = [code for code in listed(options.fault_codes) if not is_number(code)]
    width = max(k for k, cell in enumerate(header[1]) if text_of(cell)) + 1
    by_cycle = not columns.keys() & {*TIMES, "tag"}
    while chunk := list(itertools.islice(body, _CELLS_AT_A_TIME // width + 1)):
        rows, count = [number for number, _ in chunk], count + len(chunk)
        if count * len(columns) > MOST_VALUES or (by_cycle and count > MOST_CYCLES):
            most = f"{MOST_CYCLES:,} cycles" if by_cycle else f"{MOST_VALUES:,} values"
            raise DataError(f"Row {rows[-1]} takes the data above the limit of {most}.")
        _fill_out(chunk, width, separator)
        all_rows.append(np.array(rows, np.int32))
        for name, column in columns.items():
            cells = [row[column.place] for _, row in chunk]
            if count == len(chunk) and _holds_labels(name, columns, cells[0], options):
                labels[name] = _Labels()
            if codes:
                cells = [("" if name in labels else "bad") if c in codes else c for c in cells]
            parts[name].append(values := labels.get(name, numbers)(cells, rows, name))
            faulty[name].append(is_fault := np.isnan(values))
            is_fault[is_fault] = [
                bool(cells[k]) and text_of(cells[k]).lower() in FAULTS
                for k in np.flatnonzero(is_fault).tolist()
            ]
            if separator is None:
                percent[name].append(np.array([type(cell) is Percent for cell in cells]))
    if not count:
        names.warn_of_unknown()
        what = "no tag that the process knows" if is_long else "no data"
        raise DataError(f"There is {what} below the header in row {header[0]}.")
    numbers.check(separator)
    return Table(
        np.concatenate(all_rows),
        columns,
        {name: np.concatenate(parts.pop(name)) for name in list(parts)},
        {name: list(column.codes) for name, column in labels.items()},
        {name: np.concatenate(masks) for name, masks in percent.items()},
        {name: np.concatenate(masks) for name, masks in faulty.items()},
    )
