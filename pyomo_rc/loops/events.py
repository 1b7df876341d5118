"""Changes of parameters and set points during a closed-loop run.

A user lists `Change`s by cycle. A `Timeline` turns those of one kind into the values for each
cycle, with ramps interpolated.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyomo_rc.errors import ModelError, whole_number
from pyomo_rc.modeling.layout import Layout, Values, named
from pyomo_rc.modeling.schedules import Schedule


@dataclass(frozen=True, kw_only=True, eq=False)
class Change:
    """An event of `run_closed_loop`: a step or a ramp that begins in its cycle, and then holds.

    Args:
        parameters: New values in the plant, by name. By default none changes.
        setpoints: New set points for the controller, by output. By default none changes.
        over: Ramp to the new values in equal steps over this many cycles. The default is a step.
        measured: Whether the controller is told of the parameters, for feedforward. It then learns
            each cycle's values just in time to decide that cycle's inputs.

    Raises:
        ModelError: If it changes nothing, or `over` is not a positive whole number.

    Examples:
        >>> import pyomo_rc as rc
        >>> from flowsheets import smb
        >>> model = smb.build()
        >>> controller = smb.controller(model, setpoints={"extract_purity": 0.9}, check_grid=False)
        >>> ramp = rc.Change(setpoints={"extract_purity": 0.94}, over=2)
        >>> run = rc.run_closed_loop(model, controller, cycles=4, events={1: ramp})
        >>> run.setpoints["extract_purity"].round(3).tolist()
        [0.9, 0.92, 0.94, 0.94]
    """

    parameters: Values = None
    setpoints: Values = None
    over: int = 1
    measured: bool = False

    def __post_init__(self) -> None:
        whole_number(self.over, "over")
        if not named(self.parameters, "parameters") + named(self.setpoints, "setpoints"):
            raise ModelError("A Change needs parameters or setpoints.")


Events = Mapping[int, Change | Sequence[Change]] | None
"""One or several changes for each cycle in which any begin."""


def changes_by_cycle(
    events: Events, schedule: Schedule, layout: Layout, base: np.ndarray
) -> dict[int, list[Change]]:
    """Check the events, and merge them with a `Change` for each row of a schedule.

    An event comes after the row of the same cycle, and so overrules it. `layout` is that of the
    settings, and `base` holds their values before the schedule's first row.
    """
    merged: dict[int, list[Change]] = {}
    vectors = schedule.vectors(base, schedule.cycles)
    for cycle, row, settings in zip(schedule.cycles, schedule.values, vectors, strict=True):
        scheduled = {
            name: value
            for name, value in layout.unpack(settings).items()
            if not np.isnan(row[layout.where(name)]).all()
        }
        if scheduled:
            merged[int(cycle)] = [Change(parameters=scheduled)]
    for key, given in named(events, "events"):
        for change in given if isinstance(given, list | tuple) else [given]:
            if not isinstance(change, Change):
                raise ModelError(f"The event at cycle {key} must be a Change.")
            merged.setdefault(whole_number(key, "An event's cycle", least=0), []).append(change)
    return merged


class Ramp(NamedTuple):
    """The part of a `Change` that concerns one name. A step is a ramp over one cycle."""

    name: str
    final_value: ArrayLike
    cycles: int
    is_measured: bool


class Timeline:
    """The course of either the parameters or the set points over a run.

    Attributes:
        measured_names: The names whose latest change the controller is told of.
    """

    def __init__(
        self, changes: Mapping[int, Sequence[Change]], kind: Literal["parameters", "setpoints"]
    ) -> None:
        self._ramps_by_start = {
            cycle: [
                Ramp(name, value, change.over, change.measured)
                for change in group
                for name, value in named(getattr(change, kind), kind)
            ]
            for cycle, group in changes.items()
        }
        self.measured_names: set[str] = set()
        self._in_progress: dict[str, tuple[ArrayLike, int]] = {}
        """By name: the final value of its ramp, and the first cycle after the ramp."""

    def ramps(self) -> Iterator[Ramp]:
        """Yield every ramp of the run."""
        for ramps in self._ramps_by_start.values():
            yield from ramps

    def final_values(self) -> Iterator[dict[str, ArrayLike]]:
        """For each cycle in which ramps begin, in order, yield the values where they will end."""
        for _, ramps in sorted(self._ramps_by_start.items()):
            if ramps:
                yield {ramp.name: ramp.final_value for ramp in ramps}

    def advance_to(
        self, cycle: int, current_value: Callable[[str], ArrayLike]
    ) -> dict[str, ArrayLike]:
        """Return the values that change in this cycle. Call it once for each cycle, in order.

        With n cycles of a ramp left, its value moves by (final - current) / n. A new ramp replaces
        an unfinished one of the same name.
        """
        for ramp in self._ramps_by_start.get(cycle, []):
            self._in_progress[ramp.name] = ramp.final_value, cycle + ramp.cycles
            if ramp.is_measured:
                self.measured_names.add(ramp.name)
            else:
                self.measured_names.discard(ramp.name)
        values: dict[str, ArrayLike] = {}
        for name, (final_value, end) in list(self._in_progress.items()):
            cycles_left = end - cycle
            if cycles_left == 1:
                values[name] = final_value
                del self._in_progress[name]
            else:
                current = np.asarray(current_value(name))
                values[name] = current + (np.asarray(final_value) - current) / cycles_left
        return values
