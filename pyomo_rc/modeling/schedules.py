"""Tables of inputs and parameters by cycle: the schedule of a run, or a controller's forecast."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd

from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.layout import numbers
from pyomo_rc.modeling.system import System

Table: TypeAlias = pd.DataFrame | Mapping[str, object] | None
"""A schedule as the user gives it: a row per cycle, or a dict of columns."""


@dataclass(frozen=True)
class Schedule:
    """Changes of the settings. Each value holds until a later row sets the same entry.

    Attributes:
        cycles: (rows,). The cycle from which each row applies, rising.
        values: (rows, settings). NaN where a row leaves an entry as it is.
    """

    cycles: np.ndarray = field(default_factory=lambda: np.empty(0))
    values: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def entries(self) -> np.ndarray:
        """The entries of the settings that any row sets."""
        return np.flatnonzero(~np.isnan(self.values).all(axis=0))

    def vectors(self, base: np.ndarray, cycles: np.ndarray) -> np.ndarray:
        """Return the settings (cycles, settings): `base`, with all rows up to each cycle put in."""
        rows_in_force = np.searchsorted(self.cycles, cycles, side="right")
        changes = self.values[: rows_in_force.max(initial=0)]
        rows = np.vstack([base, changes.reshape(len(changes), len(base))])
        # A forward fill: for each row and entry, the latest row that is not NaN there.
        latest = np.maximum.accumulate(np.arange(len(rows))[:, None] * ~np.isnan(rows))
        return np.take_along_axis(rows, latest[rows_in_force], axis=0)

    def after(self, cycle: int) -> "Schedule":
        """Keep only the rows of later cycles."""
        first = np.searchsorted(self.cycles, cycle, side="right")
        return Schedule(self.cycles[first:], self.values[first:])

    def with_row(self, cycle: int, values: np.ndarray) -> "Schedule":
        """Add a row, which overrules any that this cycle already has."""
        position = int(np.searchsorted(self.cycles, cycle, side="right"))
        rows = np.insert(self.values.reshape(-1, len(values)), position, values, axis=0)
        return Schedule(np.insert(self.cycles, position, cycle), rows)


def read_schedule(system: System, table: Table, base: np.ndarray, argument: str) -> Schedule:
    """Convert a user's table, and check every row at once rather than hours into a run.

    Args:
        system: Names the settings, and says which values are possible.
        table: The user's table, or None for no changes.
        base: (settings,). The values before the first row.
        argument: The name of the table in errors.
    """
    if table is None:
        return Schedule()
    frame = _as_frame(table, argument)
    layout = system.settings.layout
    values = np.full((len(frame), len(layout)), np.nan)
    for name, column in frame.items():
        entries, label = layout.where(name), f"{argument}[{name!r}]"
        if pd.api.types.is_numeric_dtype(column):
            cells = column.to_numpy(float, na_value=np.nan)[:, None]
        else:
            cells = np.array([_read_cell(cell, label, len(entries)) for cell in column])
        if np.isinf(cells).any():
            raise ModelError(f"{label} must be finite.")
        if len(frame):
            values[:, entries] = np.where(np.isnan(cells), values[:, entries], cells)
    schedule = Schedule(frame.index.to_numpy(float), values)
    vectors = schedule.vectors(base, schedule.cycles)
    distinct_rows = np.sort(np.unique(vectors, axis=0, return_index=True)[1])
    for row in distinct_rows:
        if problems := system.problems(vectors[row]):
            cycle = frame.index[row]
            raise ModelError(f"Cycle {cycle} of {argument} is impossible: {problems[0]}.")
    system.check_changeable(np.flatnonzero((vectors != base).any(axis=0)), continuously=False)
    return schedule


def _as_frame(table: object, argument: str) -> pd.DataFrame:
    """Return the table as a DataFrame whose index holds the cycles, rising."""
    if isinstance(table, pd.Series) and table.name is not None:
        table = table.to_frame()
    elif isinstance(table, Mapping):
        table = pd.DataFrame({name: _as_column(cells, argument) for name, cells in table.items()})
    if not isinstance(table, pd.DataFrame):
        raise ModelError(f"{argument} must be a table with a row per cycle, or a dict of columns.")
    frame: pd.DataFrame = table
    if "cycle" in frame.columns:
        frame = frame.set_index("cycle")
    index = frame.index
    if len(index) and not (
        pd.api.types.is_integer_dtype(index) and index.is_unique and index.min() >= 0
    ):
        raise ModelError(
            f"The index of {argument} must number the cycles, each once and none below 0. If its "
            "rows are the cycles from 0 on, use reset_index(drop=True)."
        )
    if not frame.columns.is_unique:
        raise ModelError(f"{argument} has two columns of one name.")
    return frame.sort_index()


def _as_column(cells: object, argument: str) -> pd.Series:
    """Convert values that are listed from cycle 0 on, or given by cycle."""
    if not np.iterable(cells) or isinstance(cells, str):
        raise ModelError(f"Each column of {argument} must list a value for each cycle.")
    return pd.Series(cells if isinstance(cells, Mapping | pd.Series) else list(cells))


def _read_cell(cell: object, label: str, size: int) -> np.ndarray:
    """Return the `size` values of one cell; NaN if it is empty."""
    given = numbers(np.nan if cell is None or cell is pd.NA else cell, label)
    if len(given) not in (1, size):
        raise ModelError(f"A cell of {label} takes {size} value(s), but has {len(given)}.")
    return np.broadcast_to(given, size)
