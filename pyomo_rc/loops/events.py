"""Changes that happen during a closed-loop run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_rc.errors import ModelError, whole_number
from pyomo_rc.modeling.layout import Values, named


@dataclass(frozen=True, kw_only=True, eq=False)
class Change:
    """An event of `run_closed_loop`, in force from its cycle on.

    Args:
        parameters: New values in the plant. The controller is not told.
        setpoints: New targets for the controller.
        over: Drift there in equal steps over this many cycles, instead of at once.
    """

    parameters: Values = None
    setpoints: Values = None
    over: int = 1

    def __post_init__(self) -> None:
        whole_number(self.over, "over")
        if not named(self.parameters, "parameters") + named(self.setpoints, "setpoints"):
            raise ModelError("A Change needs parameters or setpoints.")


class Timeline:
    """The values that one kind of change takes in each cycle."""

    def __init__(self, events: Mapping[int, Change | Sequence[Change]] | None, kind: str) -> None:
        self.changes: dict[int, list[tuple[str, Any, int]]] = {}
        for cycle, given in named(events, "events"):
            for change in given if isinstance(given, list | tuple) else [given]:
                if not isinstance(change, Change):
                    raise ModelError(f"The event at cycle {cycle} must be a Change.")
                items = self.changes.setdefault(
                    whole_number(cycle, "An event's cycle", least=0), []
                )
                items += [(name, v, change.over) for name, v in named(getattr(change, kind), kind)]
        self._under_way: dict[str, tuple[Any, int]] = {}

    def targets(self) -> list[dict[str, Any]]:
        """Each cycle's end values, in order."""
        groups = ({name: v for name, v, _ in self.changes[cycle]} for cycle in sorted(self.changes))
        return [group for group in groups if group]

    def at(self, cycle: int, current: Callable[[str], Any]) -> dict[str, Any]:
        """What changes in this cycle. Call once for each cycle, in order."""
        self._under_way |= {
            name: (v, cycle + over) for name, v, over in self.changes.get(cycle, [])
        }
        values = {}
        for name, (target, end) in list(self._under_way.items()):
            if end - cycle == 1:
                values[name] = self._under_way.pop(name)[0]
            else:
                values[name] = current(name) + (np.asarray(target) - current(name)) / (end - cycle)
        return values
