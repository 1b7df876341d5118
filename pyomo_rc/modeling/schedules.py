"""Tables of inputs and parameters by cycle: the schedule of a run, or a controller's forecast."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.layout import numbers
from pyomo_rc.modeling.system import System

Table: TypeAlias = pd.DataFrame | Mapping[str, Any] | None
"""A row per cycle, or a dict of columns."""


@dataclass(frozen=True)
class Schedule:
    """Each value holds from its cycle on, until a later row sets the same entry.

    Attributes:
        cycles: (rows,), rising.
        values: (rows, settings); NaN where a row leaves an entry as it is.
    """

    cycles: np.ndarray = field(default_factory=lambda: np.empty(0))
    values: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def entries(self) -> np.ndarray:
        """Those of the settings that it ever sets."""
        return np.flatnonzero(~np.isnan(self.values).all(axis=0))

    def vectors(self, base: np.ndarray, cycles: np.ndarray) -> np.ndarray:
        """(cycles, settings): `base` with all rows up to each of these cycles put in."""
        count = np.searchsorted(self.cycles, cycles, side="right")
        used = self.values[: count.max(initial=0)]
        rows = np.vstack([base, used.reshape(len(used), len(base))])
        newest = np.maximum.accumulate(np.arange(len(rows))[:, None] * ~np.isnan(rows))
        return np.take_along_axis(rows, newest[count], axis=0)

    def after(self, cycle: int) -> "Schedule":
        first = np.searchsorted(self.cycles, cycle, side="right")
        return Schedule(self.cycles[first:], self.values[first:])

    def with_row(self, cycle: int, values: np.ndarray) -> "Schedule":
        """With further values for this cycle, which overrule those that it has."""
        place = int(np.searchsorted(self.cycles, cycle, side="right"))
        rows = np.insert(self.values.reshape(-1, len(values)), place, values, axis=0)
        return Schedule(np.insert(self.cycles, place, cycle), rows)


def read_schedule(system: System, table: Table, base: np.ndarray, argument: str) -> Schedule:
    """Every row is checked now, on top of the settings `base`, and not hours into a run."""
    if table is None:
        return Schedule()
    frame, layout = _as_frame(table, argument), system.settings.layout
    values = np.full((len(frame), len(layout)), np.nan)
    for name, column in frame.items():
        places = layout.where(name)
        if pd.api.types.is_numeric_dtype(column):
            cells = column.to_numpy(float, na_value=np.nan)[:, None]
        else:
            cells = np.array([_cell(own, f"{argument}[{name!r}]", len(places)) for own in column])
        if np.isinf(cells).any():
            raise ModelError(f"{argument}[{name!r}] must be finite.")
        values[:, places] = np.where(np.isnan(cells), values[:, places], cells) if len(frame) else 0
    schedule = Schedule(frame.index.to_numpy(float), values)
    vectors = schedule.vectors(base, schedule.cycles)
    for k in np.sort(np.unique(vectors, axis=0, return_index=True)[1]):
        if problems := system.problems(vectors[k]):
            raise ModelError(f"Cycle {frame.index[k]} of {argument} is impossible: {problems[0]}.")
    system.check_changeable(np.flatnonzero((vectors != base).any(axis=0)), continuously=False)
    return schedule


def _as_frame(table: Any, argument: str) -> pd.DataFrame:
    if isinstance(table, pd.Series) and table.name is not None:
        table = table.to_frame()
    elif isinstance(table, Mapping):
        if not all(np.iterable(own) and not isinstance(own, str) for own in table.values()):
            raise ModelError(f"Each column of {argument} must list a value for each cycle.")
        columns = {
            name: pd.Series(own if isinstance(own, Mapping | pd.Series) else list(own))
            for name, own in table.items()
        }
        table = pd.DataFrame(columns)
    if not isinstance(table, pd.DataFrame):
        raise ModelError(f"{argument} must be a table with a row per cycle, or a dict of columns.")
    if "cycle" in table.columns:
        table = table.set_index("cycle")
    index = table.index
    if len(index) and not (
        pd.api.types.is_integer_dtype(index) and index.is_unique and index.min() >= 0
    ):
        raise ModelError(
            f"The index of {argument} must number the cycles, each once and none below 0. If its "
            "rows are the cycles from 0 on, use reset_index(drop=True)."
        )
    if not table.columns.is_unique:
        raise ModelError(f"{argument} has two columns of one name.")
    return table.sort_index()


def _cell(value: Any, name: str, size: int) -> np.ndarray:
    given = numbers(np.nan if value is None or value is pd.NA else value, name)
    if len(given) not in (1, size):
        raise ModelError(f"A cell of {name} takes {size} value(s), but has {len(given)}.")
    return np.broadcast_to(given, size)
