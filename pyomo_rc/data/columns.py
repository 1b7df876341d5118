"""Find a table's header, and the name in the model that each column or tag stands for.

A wide table has a column for each quantity. A long one has the columns `tag` and `value`, and
perhaps `unit` and `quality`. Both have a column of cycle numbers or of times.
"""

import difflib
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from pyomo_rc.data.files import Row
from pyomo_rc.data.parsing import HeaderMatcher, text_of
from pyomo_rc.data.user_hints import UserHints, as_list
from pyomo_rc.dynamics.results import Run, as_plant_record
from pyomo_rc.errors import DataError, listing, warn
from pyomo_rc.modeling.system import System

TIME_COLUMNS = ("timestamp", "time", "date")
"""In order of preference."""
AXIS_COLUMNS = ("cycle", *TIME_COLUMNS)
VOLUME_HEADER = HeaderMatcher(["volume"])
"""With a unit and in the first column, it is the axis of a lab's curves."""
NUMERATOR, DENOMINATOR = ".numerator", ".denominator"
"""Suffixes that name the two signals of a `Ratio`, as in "purity.numerator"."""

_TIMESTAMP_ALIASES = ("timestamp", "datetime", "date/time", "sourcetimestamp", "eventtime")
_LONG_TABLE_COLUMNS = {
    "tag": ("tagname", "name", "variable", "item"),
    "value": (),
    "unit": ("units", "uom"),
    "quality": ("status", "statuscode", "flag"),
}
"""Each with the other headers that historians give it."""
_QUALITY_HEADER = re.compile(r"(?i)(.+?)[ ._:]+(?:quality|status|flag)")
"""The header of one signal's flags in a wide table, such as "Q_I quality"."""
_STARTS_LIKE_A_NUMBER = re.compile(r"[-+.,]?\d(?!/)")
"""The unit "1/s" does not."""
_TYPO_SIMILARITY = 0.8
"""An unknown header that is so similar to a name, by difflib's ratio, is refused as a typo."""


@dataclass(frozen=True)
class Column:
    """A column's `index` in a row, and its `unit` and `label` as the header spells them."""

    index: int
    unit: str = ""
    label: str = ""


class NameResolver:
    """Matches headers and tags to the model's names, and notes those that it does not know.

    Attributes:
        headers: Knows the model's names, the standard columns and the user's `tags`.
        left_out: The headers and tags that are not read, each with "ignored" or "unknown".
    """

    def __init__(self, system: System, hints: UserHints) -> None:
        model_names = [
            name
            for layout in (system.settings.layout, system.readout.layout)
            for name in (*layout.sizes, *layout.labels)
        ]
        model_names += [
            ratio + suffix for ratio in system.readout.ratios for suffix in (NUMERATOR, DENOMINATOR)
        ]
        self._model_names = set(model_names)
        self._signal_names = dict.fromkeys(["cycle", "time", *model_names])

        # The model's names take precedence over the standard columns and their aliases.
        long_columns = [name for name in _LONG_TABLE_COLUMNS if name not in model_names]
        aliases = {alias: name for name in long_columns for alias in _LONG_TABLE_COLUMNS[name]}
        aliases |= dict.fromkeys(_TIMESTAMP_ALIASES, "timestamp") | {"date": "date"}
        model_matcher = HeaderMatcher(model_names)
        aliases = {alias: name for alias, name in aliases.items() if not model_matcher.knows(alias)}

        all_names = [*self._signal_names, *long_columns, "timestamp", "date"]
        tags = dict(hints.tags or {})
        for tag, name in tags.items():
            if not HeaderMatcher(all_names).knows(name):
                raise DataError(f"tags maps {tag!r} to {name!r}, which the process does not have.")
        self.headers = HeaderMatcher(all_names, aliases | tags)
        self._ignored = HeaderMatcher([*as_list(hints.ignore), "counter"])
        self.left_out: dict[str, str] = {}

    def is_escaped(self, cell: object) -> bool:
        """Whether a cell is one of the model's names after an apostrophe.

        A live loop writes a name so if it could be taken for one of the loop's own columns.
        """
        return isinstance(cell, str) and cell.startswith("'") and cell[1:] in self._model_names

    def is_signal(self, name: str) -> bool:
        """Whether a name is the model's, "cycle" or "time", and no mere part of a table."""
        return name in self._signal_names

    def resolve(self, cell: object, location: str) -> tuple[str | None, str]:
        """Return the name and the unit of a header or tag. The name is None if it is left out.

        `location` begins any message, as in "Row 3".
        """
        text = text_of(cell)
        names, unit = self.headers.match(cell)
        if len(names) > 1:
            raise DataError(f"{location}: {text!r} could be any of {listing(names)}.")
        if not text:
            return None, ""
        # A column "counter" is ignored unless it stands for a name.
        if self._ignored.knows(cell) and not (names and text == "counter"):
            self.left_out[text] = "ignored"
            return None, ""
        if names:
            return names[0], unit
        without_unit = text.split(" (")[0]
        if close := difflib.get_close_matches(
            without_unit, self._signal_names, 1, _TYPO_SIMILARITY
        ):
            raise DataError(
                f"{location}: unknown column {text!r}. Did you mean {close[0]!r}? If not, list it "
                "in read_data(ignore=)."
            )
        self.note_unknown(text)
        return None, ""

    def note_unknown(self, text: str) -> None:
        self.left_out[text] = "unknown"

    def warn_of_unknown(self) -> None:
        if unknown := [text for text, cause in self.left_out.items() if cause == "unknown"]:
            warn(
                f"The process does not know the column(s) {listing(unknown)}, so they are "
                "left out. Name them in read_data(tags=) or read_data(ignore=)."
            )


def find_header(
    first_rows: list[Row], later_rows: Iterator[Row], resolver: NameResolver, examples: list[str]
) -> tuple[Row, Iterator[Row]]:
    """Take the row with the most known names as the header, and return it and the rows below.

    A row of units right below the header is joined to it. Repeats of the header, which come from
    joining several exports, are dropped. `examples` are names for the message if there is none.
    """
    scores = [resolver.headers.score(cells) for _, cells in first_rows]
    if max(scores, default=0) < 2:
        raise DataError(
            "No header row was found. It needs cycle or time, and names such as "
            f"{listing(examples, 4)}; or tag, time and value. For other names, pass tags=."
        )
    position = int(np.argmax(scores))
    number, cells = first_rows[position]
    below = first_rows[position + 1 :]
    units = [text_of(cell).strip("()[]-") for cell in below[0][1]] if below else []
    header = cells
    if len(units) == len(cells) and not any(map(_STARTS_LIKE_A_NUMBER.match, units)):
        pairs = zip(cells, units, strict=True)
        header = [f"{text_of(cell)} ({unit})" if unit else cell for cell, unit in pairs]
        below = below[1:]
    return (number, header), (row for row in itertools.chain(below, later_rows) if row[1] != cells)


def find_columns(header: Row, resolver: NameResolver) -> dict[str, Column]:
    """Return the columns that are to be read, by name.

    In a wide table, a signal's flags go by "name quality". An escaped name keeps its apostrophe.
    """
    number, cells = header
    location = f"Row {number}" if number >= 0 else "The header"
    columns: dict[str, Column] = {}
    escaped = [cell for cell in cells if resolver.is_escaped(cell)]
    for index, cell in enumerate(cells):
        if cell in escaped:
            columns[str(cell)] = Column(index, label=str(cell))
            continue
        if cell != "cycle" and f"'{cell}" in escaped:  # the live loop's column of the same name
            continue
        flags = None if resolver.headers.knows(cell) else _QUALITY_HEADER.fullmatch(text_of(cell))
        if flags and (flagged_names := resolver.headers.match(flags[1]).names):
            columns[f"{flagged_names[0]} quality"] = Column(index)
            continue
        name, unit = resolver.resolve(cell, location)
        if name in columns:
            raise DataError(f"{location}: {name} appears twice.")
        if name is not None:
            columns[name] = Column(index, unit, text_of(cell))
    if not {"tag", "value"} <= columns.keys():  # a wide table has no use for a long one's columns
        for name in ("tag", "value", "unit"):
            if name in columns and not resolver.is_signal(name):
                resolver.note_unknown(text_of(cells[columns.pop(name).index]))
    if not columns.keys() & set(AXIS_COLUMNS):
        raise DataError(f"{location} has no column cycle or time.")
    return columns


def frame_rows(source: object, resolver: NameResolver) -> Iterator[Row]:
    """Turn a DataFrame or a run into rows like a file's. The header is row -1."""
    frame = as_plant_record(source) if isinstance(source, Run) else source
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"The data must be a file's path, a DataFrame or a run, not {type(frame).__name__}."
        )
    if frame.index.nlevels > 1 or frame.columns.nlevels > 1:
        raise DataError("The table has a MultiIndex. Pass one record at a time, with plain names.")
    header: list[object] = []
    columns: list[Sequence[object]] = []
    for name, column in _with_axis_column(frame, resolver).items():
        if column.dtype.kind == "m":  # timedeltas
            name, column = f"{name} (s)", column.dt.total_seconds()
        cells = [None if cell is pd.NA or cell is pd.NaT else cell for cell in column.tolist()]
        # A column whose cells are arrays becomes one column for each entry.
        arrays = [cell for cell in cells if isinstance(cell, np.ndarray | list | tuple)]
        width = max(map(len, arrays), default=0)
        header += [f"{name}[{k}]" for k in range(width)] or [name]
        columns += [[_entry(cell, k, width) for cell in cells] for k in range(width)] or [cells]
    return itertools.chain([(-1, header)], enumerate(map(list, zip(*columns, strict=True))))


def _entry(cell: object, k: int, width: int) -> object:
    """Return entry k of an array of the full width. Any other cell stands for all its entries."""
    array = cast(Sequence[float], cell)
    return array[k] if np.ndim(array) and len(array) == width else cell


def _with_axis_column(frame: pd.DataFrame, resolver: NameResolver) -> pd.DataFrame:
    """Make the index a column of cycles or times, unless a column is the axis already."""

    def is_axis(header: object) -> bool:
        return bool(set(resolver.headers.match(header).names) & set(AXIS_COLUMNS))

    first = next(iter(frame.columns), "")
    volume = VOLUME_HEADER.match(first)
    is_over_volume = volume.names and volume.unit and not resolver.headers.knows(first)
    if is_over_volume or any(map(is_axis, frame.columns)):
        return frame
    if is_axis(frame.index.name):
        return frame.reset_index(names=frame.index.name)
    has_times = isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex)
    return frame.reset_index(names="time" if has_times else "cycle")
