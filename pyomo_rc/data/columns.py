"""Find a table's header, and what each column or tag stands for."""

import difflib
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc.data.files import Row
from pyomo_rc.data.parsing import Headers, text_of
from pyomo_rc.data.user_hints import Reading, listed
from pyomo_rc.dynamics.results import Run, as_data
from pyomo_rc.errors import DataError, listing, warn
from pyomo_rc.modeling.system import System

CLOCKS = ("cycle", "time")
TIMES = ("timestamp", "time", "date")
VOLUME = Headers(["volume"])
"""With a unit and in the first column, it is the axis of a lab's curves."""
SIDES = (".numerator", ".denominator")
_STAMPS = ("timestamp", "datetime", "date/time", "date", "sourcetimestamp", "eventtime")
_LONG = {"tag": ("tagname", "name", "variable", "item"), "value": (), "unit": ("units", "uom")}
_LONG |= {"quality": ("status", "statuscode", "flag")}
_FLAG = re.compile(r"(?i)(.+?)[ ._:]+(?:quality|status|flag)")


@dataclass(frozen=True)
class Column:
    place: int
    unit: str = ""
    label: str = ""


class Names:
    """Matches headers and tags to the model's names. It notes those that it does not know."""

    def __init__(self, system: System, options: Reading) -> None:
        settings, readout = system.settings.layout, system.readout
        own = [
            name
            for layout in (settings, readout.layout)
            for name in (*layout.sizes, *layout.labels)
        ]
        own += [ratio + side for ratio in readout.ratios for side in SIDES]
        self._own, self._plain = Headers([*CLOCKS, *own]), Headers(own)
        roles = {role: others for role, others in _LONG.items() if role not in own}
        aliases = {name: role for role, others in roles.items() for name in others}
        aliases |= dict.fromkeys(_STAMPS, "timestamp") | {"date": "date"}
        aliases = {k: v for k, v in aliases.items() if not self._plain.match(k)[0]}
        everything, tags = [*CLOCKS, *own, *roles, "timestamp", "date"], dict(options.tags or {})
        for tag, name in tags.items():
            if not Headers(everything).match(name)[0]:
                raise DataError(f"tags maps {tag!r} to {name!r}, which the process does not have.")
        self.headers = Headers(everything, aliases | tags)
        self._ignored = Headers([*listed(options.ignore), "counter"])
        self.left_out: dict[str, str] = {}
        self._exact = set(own)

    def is_marked(self, cell: Any) -> bool:
        """A live loop puts an apostrophe before a model's name that could mean something else."""
        return isinstance(cell, str) and cell.startswith("'") and cell[1:] in self._exact

    def is_model(self, name: str) -> bool:
        return name in self._own.names

    def find(self, cell: Any, place: str) -> tuple[str | None, str]:
        """The name and the unit; None for what is left out."""
        text, (names, unit) = text_of(cell), self.headers.match(cell)
        if len(names) > 1:
            raise DataError(f"{place}: {text!r} could be any of {listing(names)}.")
        if not text or (self._ignored.match(cell)[0] and not (names and text == "counter")):
            self.left_out |= {text: "ignored"} if text else {}
            return None, ""
        if names:
            return names[0], unit
        if close := difflib.get_close_matches(text.split(" (")[0], self._own.names, 1, 0.8):
            raise DataError(
                f"{place}: unknown column {text!r}. Did you mean {close[0]!r}? If not, list it "
                "in read_data(ignore=)."
            )
        self.leave_out(text)
        return None, ""

    def leave_out(self, text: str) -> None:
        self.left_out[text] = "unknown"

    def warn_of_unknown(self) -> None:
        if unknown := [text for text, cause in self.left_out.items() if cause == "unknown"]:
            warn(
                f"The process does not know the column(s) {listing(unknown)}, so they are "
                "left out. Name them in read_data(tags=) or read_data(ignore=)."
            )


def find_header(
    head: list[Row], filled: Iterator[Row], names: Names, example: list[str]
) -> tuple[Row, Iterator[Row]]:
    """The header with any row of units joined to it, and the rows below.

    `head` holds the first rows that are not empty, and `filled` the rest.
    """
    scores = [names.headers.score(cells) for _, cells in head]
    if max(scores, default=0) < 2:
        raise DataError(
            "No header row was found. It needs cycle or time, and names such as "
            f"{listing(example, 4)}; or tag, time and value. For other names, pass tags=."
        )
    top = int(np.argmax(scores))
    (number, cells), below = head[top], head[top + 1 :]
    units = [text_of(cell).strip("()[]-") for _, own in below[:1] for cell in own]
    joined = cells
    if len(units) == len(cells) and not any(re.match(r"[-+.,]?\d(?!/)", unit) for unit in units):
        joined = [f"{text_of(a)} ({b})" if b else a for a, b in zip(cells, units, strict=True)]
        below = below[1:]
    return (number, joined), (row for row in itertools.chain(below, filled) if row[1] != cells)


def find_columns(header: Row, names: Names) -> dict[str, Column]:
    """By name. The quality of a name in a wide table goes by "name quality", and a marked name
    keeps its apostrophe."""
    place = f"Row {header[0]}" if header[0] >= 0 else "The header"
    columns: dict[str, Column] = {}
    marked = [cell for cell in header[1] if names.is_marked(cell)]
    for k, cell in enumerate(header[1]):
        if cell in marked:
            columns[cell] = Column(k, label=cell)
            continue
        if cell != "cycle" and f"'{cell}" in marked:  # the loop's own
            continue
        flag = None if names.headers.match(cell)[0] else _FLAG.fullmatch(text_of(cell))
        if flag and (owner := names.headers.match(flag[1])[0]):
            columns[f"{owner[0]} quality"] = Column(k)
            continue
        name, unit = names.find(cell, place)
        if name in columns:
            raise DataError(f"{place}: {name} appears twice.")
        if name is not None:
            columns[name] = Column(k, unit, text_of(cell))
    if not {"tag", "value"} <= columns.keys():
        for name in [name for name in ("tag", "value", "unit") if name in columns]:
            if not names.is_model(name):
                names.leave_out(text_of(header[1][columns.pop(name).place]))
    if not columns.keys() & {"cycle", *TIMES}:
        raise DataError(f"{place} has no column cycle or time.")
    return columns


def table_rows(source: Any, names: Names) -> Iterator[Row]:
    if isinstance(source, Run):
        source = as_data(source)
    if not isinstance(source, pd.DataFrame):
        raise DataError(
            f"The data must be a file's path, a DataFrame or a run, not {type(source).__name__}."
        )
    if source.index.nlevels > 1 or source.columns.nlevels > 1:
        raise DataError("The table has a MultiIndex. Pass one record at a time, with plain names.")

    def is_clock(name: Any) -> bool:
        return bool(set(names.headers.match(name)[0]) & {"cycle", *TIMES})

    first = next(iter(source.columns), "")
    is_by_volume = all(VOLUME.match(first)) and not names.headers.match(first)[0]
    if not (is_by_volume or any(map(is_clock, source.columns))):
        timed = isinstance(source.index, pd.DatetimeIndex | pd.TimedeltaIndex)
        own = source.index.name if is_clock(source.index.name) else "time" if timed else "cycle"
        source = source.reset_index(names=own)
    labels, columns = [], []
    for name, column in source.items():
        if column.dtype.kind == "m":
            name, column = f"{name} (s)", column.dt.total_seconds()
        cells: list[Any] = [
            None if cell is pd.NA or cell is pd.NaT else cell for cell in column.tolist()
        ]
        arrays = [cell for cell in cells if isinstance(cell, np.ndarray | list | tuple)]
        width = max(map(len, arrays), default=0)
        labels += [f"{name}[{k}]" for k in range(width)] or [name]
        columns += [
            [cell[k] if np.ndim(cell) and len(cell) == width else cell for cell in cells]
            for k in range(width)
        ] or [cells]
    return itertools.chain([(-1, labels)], enumerate(map(list, zip(*columns, strict=True))))
