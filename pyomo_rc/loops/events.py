"""Changes that happen during a closed-loop run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_rc.errors import ModelError, whole_number
from pyomo_rc.modeling.layout import Values, named


@dataclass(frozen=True, kw_only=True, eq=False)
class Change:
    """An event of `run_closed_loop`, in force from its cycle on.

    Args:
        parameters: New values in the plant.
        setpoints: New targets for the controller.
        over: Drift there in equal steps over this many cycles, instead of at once.
        measured: Whether the controller is told of the parameters. It then learns each cycle's
            values just in time to decide that cycle's inputs.
    """

    parameters: Values = None
    setpoints: Values = None
    over: int = 1
    measured: bool = False

    def __post_init__(self) -> None:
        whole_number(self.over, "over")
        if not named(self.parameters, "parameters") + named(self.setpoints, "setpoints"):
            raise ModelError("A Change needs parameters or setpoints.")


class Step(NamedTuple):
    """One name's part of a `Change`."""

    name: str
    value: Any
    over: int
    measured: bool


class Timeline:
    """The values that one kind of change takes in each cycle."""

    def __init__(self, events: Mapping[int, Change | Sequence[Change]] | None, kind: str) -> None:
        self.changes: dict[int, list[Step]] = {}
        for cycle, given in named(events, "events"):
            for change in given if isinstance(given, list | tuple) else [given]:
                if not isinstance(change, Change):
                    raise ModelError(f"The event at cycle {cycle} must be a Change.")
                items = self.changes.setdefault(
                    whole_number(cycle, "An event's cycle", least=0), []
                )
                values = named(getattr(change, kind), kind)
                items += [Step(*item, change.over, change.measured) for item in values]
        self.measured: set[str] = set()
        """The names whose newest change is measured."""
        self._under_way: dict[str, tuple[Any, int]] = {}

    def targets(self) -> list[dict[str, Any]]:
        """Each cycle's end values, in order."""
        groups = ({s.name: s.value for s in self.changes[cycle]} for cycle in sorted(self.changes))
        return [group for group in groups if group]

    def at(self, cycle: int, current: Callable[[str], Any]) -> dict[str, Any]:
        """What changes in this cycle. Call once for each cycle, in order."""
        for step in self.changes.get(cycle, []):
            self._under_way[step.name] = step.value, cycle + step.over
            (self.measured.add if step.measured else self.measured.discard)(step.name)
        values = {}
        for name, (target, end) in list(self._under_way.items()):
            if end - cycle == 1:
                values[name] = self._under_way.pop(name)[0]
            else:
                values[name] = current(name) + (np.asarray(target) - current(name)) / (end - cycle)
        return values
